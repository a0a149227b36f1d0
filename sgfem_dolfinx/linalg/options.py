"""PETSc options given by the user."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from ..errors import InputError


@dataclass(frozen=True)
class PetscOptions:
    """Options of the CG solver; those that start with `mean_` are for the solver of A_0."""

    values: Mapping[str, Any]
    prefix: str

    @staticmethod
    def of(values: Mapping[str, Any] | None, prefix: str) -> "PetscOptions":
        """The given options, over those that PETSc's database has under the prefix."""
        if not isinstance(prefix, str) or not prefix:
            raise InputError("petsc_options_prefix must be a string that is not empty")
        return PetscOptions({**PETSc.Options(prefix).getAll(), **(values or {})}, prefix)

    @contextmanager
    def applied(self, **defaults: Any) -> Iterator[None]:
        """Keep the options in PETSc's database, under the prefix, while objects are set up."""
        database = PETSc.Options(self.prefix)
        before, added = database.getAll(), {**defaults, **self.values}
        for key, value in added.items():
            database[key] = value
        try:
            yield
        except PETSc.Error as error:
            if not self.values:
                raise
            reason = str(error).splitlines()[-1].split("] ", 1)[-1]
            raise InputError(f"PETSc refuses the options {dict(self.values)}: {reason}") from None
        finally:
            for key in added:
                if key in before:
                    database[key] = before[key]
                else:
                    del database[key]
