"""How the running job was asked for, so that its report can say so."""

from contextvars import ContextVar

# Set by the command. It is None when a job is called from Python.
command_line: ContextVar[str | None] = ContextVar("lowdim_command_line", default=None)
