"""Ways to make tiny diagrams take the paths that only large ones take by themselves."""

from idcirc.compiler.beliefs.program import belief_program


def situations(monkeypatch):
    """Compile to situations wherever that is possible, not only where it pays."""
    monkeypatch.setattr("idcirc.compiler.compile._GAIN", 1e9)
    monkeypatch.setattr("idcirc.compiler.compile._LEAST_LISTING", -1)
    monkeypatch.setattr(
        "idcirc.compiler.asymmetric.structural_zeros.StructuralZeros.has_structure", lambda _: True
    )


def slicing(monkeypatch):
    """Sweep in slices of a few entries."""
    monkeypatch.setattr("idcirc.circuit.schedule.TILE", 4)
    for name in ("_UNSLICED", "_SLIGHT"):
        monkeypatch.setattr(f"idcirc.circuit.schedule.{name}", 0)
    monkeypatch.setattr("idcirc.circuit.slicing.MATRIX_COST", 0)
    monkeypatch.setattr("idcirc.circuit.schedule._WHOLE", 1)
    monkeypatch.setattr("idcirc.circuit.nests._SHARE", 1e-9)
    for name in ("schedule.CALL_COST", "slicing.CALL_COST"):
        monkeypatch.setattr(f"idcirc.circuit.{name}", -1e-3)  # so that more slices seem quicker


def beliefs(monkeypatch):
    """Solve every diagram on beliefs, and never fall back on tables."""
    monkeypatch.setattr("idcirc.compiler.compile.stages_if_cheaper", lambda *_: True)
    monkeypatch.setattr(
        "idcirc.compiler.compile._for_hidden_state",
        lambda network, cover, *_: belief_program(network, cover),
    )
    monkeypatch.setattr("idcirc.compiler.beliefs.form.has_alternative", lambda *_: False)


def trees(monkeypatch):
    """Value information and control by rolling back trees, wherever that is exact."""
    for name, value in (("_FEWEST", 1), ("_MOST_HISTORIES", 1e9), ("_MOST_WORK", 1e9)):
        monkeypatch.setattr(f"idcirc.analysis.voi.rollback.{name}", value)


def forward(monkeypatch):
    """List the rules from the staged circuit's own sweep."""
    monkeypatch.setattr("idcirc.engine.policy.forward._LEAST", -1e30)
