import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests already run on every core
pytest.register_assert_rewrite("replaying")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _generate_synthetic_homes_once():
    """That takes half a second, which is most of the time of a test on a tiny feeder."""
    from ccopf.inputs.profiles import synthetic

    generate, known = synthetic.load_kw, {}

    def remembered(sky, homes, seed):
        key = (sky.bustle.tobytes(), homes, seed)
        if key not in known:
            known[key] = generate(sky, homes, seed)
        return known[key].copy()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(synthetic, "load_kw", remembered)
        yield


@pytest.fixture
def no_images(monkeypatch):
    """For tests of a report's text. The plots are built but not drawn, which takes most of a page's time."""
    monkeypatch.setattr("ccopf.results.report.style.png", lambda figure: b"")


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "feeders").is_dir():
        pytest.skip("the public feeders and measured data are not beside the checkout")
    return folder


@pytest.fixture(scope="session")
def small():
    """The bundled study at a size that solves in a moment."""
    import ccopf

    return ccopf.Study(samples=600, test_days=2, baselines=(), report=False, jobs=1)


@pytest.fixture(scope="session")
def measured(shared):
    import ccopf

    files = {key: shared / "data" / f"{key}_kw.csv.gz" for key in ("load", "pv")}
    return ccopf.Study(**files, load_scale=60, pv_scale=20, baselines=())
