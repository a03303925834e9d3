"""The conjugate families. docs/architecture.md lists the steps to add one."""
