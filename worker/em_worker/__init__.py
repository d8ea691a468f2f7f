"""The stateless gRPC worker."""
