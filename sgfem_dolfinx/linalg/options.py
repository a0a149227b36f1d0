"""PETSc options given by the user."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

from petsc4py import PETSc

from ..errors import InputError


@dataclass(frozen=True)
class PetscOptions:
    """Options of the CG solver; those that start with `mean_` are for the solver of A_0."""

    values: Mapping[str, object]
    prefix: str

    @staticmethod
    def of(values: Mapping[str, object] | None, prefix: str) -> "PetscOptions":
        """The given options, over those that PETSc's database has under the prefix."""
        if not isinstance(prefix, str) or not prefix:
            raise InputError("petsc_options_prefix must be a string that is not empty")
        merged = dict(PETSc.Options(prefix).getAll())
        if values:
            merged = {**merged, **values}
        return PetscOptions(merged, prefix)

    @contextmanager
    def applied(self, **defaults: object) -> Iterator[None]:
        """Keep the options in PETSc's database, under the prefix, while objects are set up.

        The user's options win over the `defaults`, and are blamed for any error of PETSc's.
        """
        database = PETSc.Options(self.prefix)
        before = database.getAll()
        added = {**defaults, **self.values}
        for key, value in added.items():
            database[key] = value
        try:
            yield
        except PETSc.Error as error:
            if not self.values:
                raise
            last_line = str(error).splitlines()[-1]
            reason = last_line.split("] ", 1)[-1]  # without the "[rank] " in front
            raise InputError(f"PETSc refuses the options {dict(self.values)}: {reason}") from None
        finally:
            for key in added:
                if key in before:
                    database[key] = before[key]
                else:
                    del database[key]
