"""Jobs on gRPC workers."""

from em_coordinator.executors.cluster.executor import ClusterExecutor

__all__ = ["ClusterExecutor"]
