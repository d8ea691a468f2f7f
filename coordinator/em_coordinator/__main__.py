from em_coordinator.cli.main import main

main()
