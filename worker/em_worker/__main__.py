from em_worker.main import main

main()
