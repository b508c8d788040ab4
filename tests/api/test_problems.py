import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, cg

import gpjc_stream as gpjc
from gpjc_stream._chain.config import load_chain
from gpjc_stream._chain.runner import run_chain
from gpjc_stream._evidence import sweep
from gpjc_stream._files.scans import open_scan, write_scan
from gpjc_stream._maths.solvers.settings import SolverSettings
from gpjc_stream._simulation import Protocol, simulate


def least_squares(problem):
    E, n = problem.operator, np.prod(problem.operator.image_shape)
    normal = LinearOperator((n, n), lambda x: E.normal(x.reshape(E.image_shape)).ravel(), dtype=np.complex64)
    return problem.finish(cg(normal, E.adjoint(problem.data).ravel(), rtol=1e-4)[0].reshape(E.image_shape))


def recon(path, **settings):
    with open_scan(path) as scan:
        chain = load_chain("default.xml").with_settings({"output": "complex", **settings})
        return [image.data[0] for image in run_chain(chain, gpjc.Context(scan.header_xml), scan)]


@pytest.mark.parametrize(
    ("settings", "properties"),
    [
        ({"n_echoes": 2}, {}),
        ({"period": 22.7, "matrix": (1, 48, 47)}, {}),
        ({"n_states": 2, "acceleration": (1, 1)}, {"state_counter": "user0"}),
        ({"course": "chirp"}, {}),
    ],
    ids=["two echoes", "nothing whole", "two states", "chirp"],
)
def test_scipys_solver_on_a_problem_gives_the_image_of_recon(tmp_path, settings, properties):
    gpjc.simulate(**settings).save(path := tmp_path / "scan.h5")

    found = list(gpjc.problems(path, **properties))

    wanted = recon(path, solver="lsqr", **properties)
    assert [each.counters["contrast"] for each in found] == list(range(len(wanted)))
    for problem, image in zip(found, wanted, strict=True):
        assert (problem.data.shape, problem.warnings) == (problem.operator.data_shape, ())
        assert len(problem.groups) == settings.get("n_states", 1)
        assert np.linalg.norm(least_squares(problem) - image) < 0.01 * np.linalg.norm(image)


def test_the_coil_maps_the_field_and_the_matrices_rebuild_the_operator(tmp_path):
    scan = gpjc.simulate(acs=(1, 24))
    scan.save(tmp_path / "scan.h5")
    (problem,) = gpjc.problems(
        tmp_path / "scan.h5", compression_factor=6, early_images=False, matrix=(48, 48)
    )
    (group,), x = problem.groups, np.random.default_rng(0).standard_normal(problem.operator.image_shape)
    at, samples = (np.arange(48) - 24) / 48, np.arange(192)

    waves = np.exp(
        -1j * group.field(samples)[:, 0] - 2j * np.pi * scan.encoding.kx(samples)[:, None, None] * at
    )
    hybrid = np.einsum("cyx,tyx->cty", (problem.coil_maps() * x)[:, 0], waves) / np.sqrt(48 * 192)
    white = np.einsum("cty,ly->lct", hybrid, np.exp(-2j * np.pi * np.outer(group.k[:, 1], at)))
    cycles = (np.linalg.inv(problem.whitener) @ white).reshape(len(white), 8, group.n_cycles, 24)
    wanted = np.einsum("mcs,lcns->lmn", group.compression_matrices()[0], cycles)

    assert (group.period_samples, group.compression_factor) == (24, 6)
    assert np.linalg.norm(problem.operator.forward(x) - wanted) < 1e-3 * np.linalg.norm(wanted)


def test_bad_arguments_are_named(tmp_path):
    gpjc.simulate().save(path := tmp_path / "scan.h5")
    for arguments, properties, words in [
        (tmp_path / "none.h5", {}, "cannot read"),
        (path, {"solver": "fista"}, "solver has no effect"),
        (path, {"compresion": "rf"}, "did you mean compression"),
    ]:
        with pytest.raises(gpjc.GpjcError, match=words):
            list(gpjc.problems(arguments, **properties))
    with pytest.raises(gpjc.GpjcError, match="must have the shape"):
        next(gpjc.problems(path)).finish(np.zeros((48, 48)))


@pytest.mark.parametrize(
    ("protocol", "first_line"),
    [
        (Protocol(), -24),
        (Protocol(), -12),
        (Protocol(full_centre=(1, 12)), -24),
        (Protocol(field="none", oversampling=2, head_size=(1, 1, 1.4)), -24),
        (Protocol(sampling="poisson"), -24),
    ],
    ids=["tidy", "partial Fourier", "full centre", "longer than the field of view", "random"],
)
def test_the_chain_the_arrays_and_compare_give_one_image(tmp_path, protocol, first_line):
    scan, path, modulated = simulate(protocol), tmp_path / "scan.h5", protocol.field != "none"
    kept = scan.imaging.k[:, 1] >= first_line
    readouts = list(scan.readouts())
    others, imaging = readouts[: -len(kept)], readouts[-len(kept) :]
    write_scan(
        path, scan.header_xml(), others + [each for each, keep in zip(imaging, kept, strict=True) if keep]
    )

    (wanted,) = recon(path, compression_factor="4")

    calibration = gpjc.calibrate(
        scan.encoding, scan.standard_acs, scan.modulated_acs if modulated else None,
        noise=scan.noise, period_samples=24 if modulated else None,
    )  # fmt: skip
    lines = gpjc.Lines(scan.imaging.k[kept], scan.imaging.data[kept])
    arrays = gpjc.reconstruct(calibration, lines, compression_factor=4).image
    with open_scan(path) as file:
        chain = load_chain("default.xml")
        measured = sweep.measure(chain, gpjc.Context(file.header_xml), file, None)
    compared = sweep.run_trial(measured, "joint", 4, SolverSettings.among(chain.values())).image
    assert np.linalg.norm(arrays - wanted) < 1e-3 * np.linalg.norm(wanted)
    assert np.linalg.norm(compared - abs(wanted)) < 1e-3 * np.linalg.norm(wanted)
