"""The pure functions of EM, and the jobs that hand them to an executor."""
