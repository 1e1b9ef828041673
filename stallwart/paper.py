"""`stallwart paper`: run the paper's studies, then write its figures and the verdicts on its claims."""

import json
import sys
from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd

from stallwart import api
from stallwart._base.activity import doing
from stallwart._base.errors import StallwartError
from stallwart.analysis import paper
from stallwart.analysis.pages.content import Chapter, Listing, Table
from stallwart.analysis.pages.page import check_folder, write_page
from stallwart.analysis.pages.proof_notes import proof_notes
from stallwart.analysis.pages.rendering import rendering_aside
from stallwart.analysis.paper import figures, open_problem
from stallwart.analysis.paper.claims import Claim, judge, proof_of
from stallwart.analysis.paper.results import PaperResults
from stallwart.database import Database, connect
from stallwart.storage.database.location import Address
from stallwart.sweeps.study import Study, load
from stallwart.sweeps.sweep import Sweep

STUDIES = Path(paper.__file__).parent


def reproduce(address: Address, folder: Path, *, quick: bool, **cluster: Any) -> tuple[Path, list[Claim]]:
    check_folder(folder)
    full = _study("full.toml")
    study = _study("quick.toml") if quick else full
    cuts = list(_cuts(study, full))
    for cut in cuts:
        print(f"--quick cuts {cut}", file=sys.stderr)
    _run(study, address, **cluster)
    _run_beside_the_orbits(study, address, **cluster)
    with doing("judging the claims and drawing the figures"), rendering_aside(), connect(address) as db:
        results = PaperResults(db.dataset, partial(api.replay, db))
        claims = judge(results)
        sections = _sections(results, _open_problem(db), claims, study, cuts)
        page = write_page(folder, "Controlling Chaos Faster, reproduced", sections)
    text = json.dumps([claim._asdict() for claim in claims], ensure_ascii=False, indent=2)
    (folder / "claims.json").write_text(text + "\n", encoding="utf-8")
    return page, claims


def _study(name: str) -> Study:
    study = load(STUDIES / name)
    return Study(study.sweeps, study.text, f"stallwart/analysis/paper/{name}", study.maps)


def _run(study: Study | list[Sweep], address: Address, **options: Any) -> None:
    if api.run(study, address, **options).failed:
        raise StallwartError(
            "some cells failed; `stallwart status` shows them, and the next run tries them again"
        )


def _run_beside_the_orbits(study: Study, address: Address, **cluster: Any) -> None:
    """These sweeps cannot be in the study's file, since their starts come from its results."""
    with connect(address) as db:
        census = db.dataset(open_problem.CENSUS, points=True)
    sweeps = [
        Sweep(
            trial.sweep,
            map=study.maps[trial.map],
            period=trial.period,
            adaptation="auto",
            tolerance=open_problem.TOLERANCE,
            starts=trial.starts(),
        )
        for trial in open_problem.trials(census)
    ]
    # If a search finds another orbit, the starts change, and the sweep shares no cell with its earlier self.
    _run(sweeps, address, replace=True, **cluster)


def _cuts(study: Study, full: Study) -> Iterator[str]:
    for small, large in zip(study.sweeps, full.sweeps, strict=True):
        sizes = [(len(s.map), len(s.period), getattr(s, "run_count", 0), len(s.nu0)) for s in (small, large)]
        changes = zip(*sizes, ("maps", "periods", "starts", "values of ν₀"), strict=True)
        if cut := [f"{few} of {many} {what}" for few, many, what in changes if few < many]:
            yield f"{small.name} to {', '.join(cut)}"


def _censuses(results: PaperResults) -> Table:
    rows = [
        (
            map,
            f"1 to {int(orbits['period'].max())}",
            int(orbits["orbits"].sum()),
            proof_of(orbits, shares=True),
        )
        for map, orbits in results.orbits.items()
    ]
    return Table("The orbits of each map", pd.DataFrame(rows, columns=["map", "periods", "orbits", "proof"]))


def _open_problem(db: Database) -> Chapter:
    census = db.dataset(open_problem.CENSUS, points=True)
    problem = (
        "The paper ends on an open problem: one gain cannot tame many unstable directions, and a gain for each "
        "might. Automatic control has such gains."
    )
    return Chapter(
        "The open problem", [problem, open_problem.picture(census, open_problem.shares(census, db.dataset))]
    )


def _sections(
    results: PaperResults, ours: Chapter, claims: list[Claim], study: Study, cuts: list[str]
) -> Iterator[Chapter]:
    table = pd.DataFrame(claims)
    counts = ", ".join(f"{count} {verdict}" for verdict, count in table["verdict"].value_counts().items())
    warning = (
        [f"This is the quick version, so its verdicts are rougher. It cuts {'; '.join(cuts)}."]
        if cuts
        else []
    )
    yield Chapter(
        "Claims",
        [
            f"Statements of the paper by Bick, Kolodziejski and Timme, judged from the data: {counts}.",
            *warning,
            Table("The verdicts", table[["verdict", "claim", "paper", "measured", "proof"]]),
            Table("The rule behind each verdict", table[["claim", "rule"]], folded=True),
        ],
    )
    yield Chapter(
        "The orbit searches behind the claims", [_censuses(results), *proof_notes(*results.censuses)]
    )
    yield Chapter("The paper's figures", figures.papers_figures(results))
    round_off = (
        "At the paper's tolerance of 1e-13, a run can sit on its orbit and still time out, because "
        "doubles do not resolve "
        "its residual. What changes at 1e-10 is owed to round-off, and not to the adaptation rules."
    )
    yield Chapter("How much is round-off", chain([round_off], figures.round_off_figures(results)))
    yield Chapter("Further figures", figures.further_figures(results))
    yield ours
    recorded = results.rules.attrs
    yield Chapter(
        "Provenance",
        [
            f"Submitted at {recorded['submitted_at']} on {recorded['host']}.",
            Listing("Versions", recorded["versions"], folded=True),
            Listing("The study, which `stallwart run` takes as it is", study.text, folded=True),
        ],
    )
