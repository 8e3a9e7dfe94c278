"""``dsse federate`` in a real HELICS federation on the loopback address, beside an OpenDSS federate."""

import json
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from time import sleep

import numpy as np
import pandas as pd
import pytest

import testbed
from feeders.opendss.engine import open_engine
from tests.support.village import FEEDER, LIVE, village

helics = pytest.importorskip("helics", reason="the extra 'helics' is not installed")
types = pytest.importorskip("oedisi.types.data_types", reason="the extra 'helics' is not installed")

LOOPBACK = "127.0.0.1"
PATIENCE_S = 120
PORTS = ("powers_real", "powers_imaginary", "voltages_magnitude", "voltages_angle", "regulator_states")


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("federate")
    files = testbed.simulate(village(days=1), folder / "readings")
    testbed.fit(FEEDER, files / "history.parquet", "linear", live=LIVE, workers=1).save(folder / "model")
    return folder


@contextmanager
def reserved_port():
    """A port that is bound here, with the next, and on which nothing listens. A broker takes two."""
    while True:
        with ExitStack() as stack:
            first, second = (stack.enter_context(socket.socket()) for _ in range(2))
            first.bind((LOOPBACK, 0))
            try:
                second.bind((LOOPBACK, first.getsockname()[1] + 1))
            except (OSError, OverflowError):
                continue
            yield first.getsockname()[1]
            return


@contextmanager
def ours(trained, port, *options):
    command = [
        sys.executable,
        "-c",
        "from testbed.cli import main; main()",
        "federate",
        str(trained / "model"),
    ]
    command += ["--broker", f"{LOOPBACK}:{port}", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def federation(trained):
    """Our process, and a federate called sensors that has entered the federation with it."""
    with reserved_port() as port:
        pass
    local = f"--local_interface=tcp://{LOOPBACK} --loglevel=error"
    broker = helics.helicsCreateBroker(
        "zmq", "", f"--federates=2 --port={port} {local} --timeout={PATIENCE_S}s"
    )
    try:
        with ours(trained, port) as process:
            info = helics.helicsCreateFederateInfo()
            info.core_type = helics.HELICS_CORE_TYPE_ZMQ
            info.core_init = f"--federates=1 --broker_address=tcp://{LOOPBACK}:{port} {local}"
            sensors = helics.helicsCreateValueFederate("sensors", info)
            sends = {
                port: sensors.register_publication(port, helics.HELICS_DATA_TYPE_STRING) for port in PORTS
            }
            takes = [sensors.register_subscription(f"dsse/voltage_{name}") for name in ("mag", "angle")]
            sensors.enter_executing_mode_async()
            while not sensors.is_async_operation_completed():
                assert process.poll() is None, process.stdout.read()
                sleep(0.05)
            sensors.enter_executing_mode_complete()
            yield process, sensors, sends, takes
    finally:
        broker.disconnect()


def measured(dss, time):
    """OpenDSS's solution as messages; and, written apart from them, as a table of readings."""
    rows, powers = [], []
    for name in [*(f"Load.{load}" for load in LIVE), "Line.head", "Line.tail"]:
        dss.Circuit.SetActiveElement(name)
        element = dss.CktElement
        bus, phases = element.BusNames()[0].partition(".")[0], element.NodeOrder()[: element.NumPhases()]
        flows = np.reshape(element.Powers(), (-1, 2))[: len(phases)]
        powers += [(name, f"{bus.upper()}.{phase}", *flow) for phase, flow in zip(phases, flows, strict=True)]
        if name.startswith("Load"):
            rows += [(name, 0, "kw", flows[:, 0].sum()), (name, 0, "kvar", flows[:, 1].sum())]
            rows.append((name, 0, "voltage_v", element.VoltagesMagAng()[0]))
        else:
            rows += [(name, k + 1, q, flows[k, j]) for k in range(3) for j, q in enumerate(("kw", "kvar"))]
    nodes, volts = (
        [n.upper() for n in dss.Circuit.AllNodeNames()],
        np.array(dss.Circuit.AllBusVolts()).view(complex),
    )
    for phase in (1, 2, 3):
        phasor = volts[nodes.index(f"SOURCEBUS.{phase}")]
        rows += [
            ("pmu", phase, "voltage_v", abs(phasor)),
            ("pmu", phase, "voltage_deg", np.angle(phasor, deg=True)),
        ]
    dss.RegControls.Name("reg")
    rows.append(("transformer.reg", 2, "tap_position", tap := dss.RegControls.TapNumber()))
    equipment, ids, kw, kvar = map(list, zip(*powers, strict=True))
    messages = (
        types.PowersReal(values=kw, ids=ids, equipment_ids=equipment, time=time),
        types.PowersImaginary(values=kvar, ids=ids, equipment_ids=equipment, time=time),
        types.VoltagesMagnitude(values=np.abs(volts).tolist(), ids=nodes, time=time),
        types.VoltagesAngle(values=np.angle(volts).tolist(), ids=nodes, time=time),
        types.RegulatorStates(values=[tap], ids=["reg"], time=time),
    )
    return messages, pd.DataFrame(rows, columns=["element", "phase", "quantity", "value"]).assign(time=time)


def test_a_federation_with_opendss_gets_the_estimates_of_the_model(trained):
    kw, kvar = (
        pd.read_parquet(trained / f"readings/truth/load_{name}.parquet")[::3] for name in ("kw", "kvar")
    )
    tables, answers = [], []
    with federation(trained) as (process, sensors, sends, takes), open_engine() as dss:
        dss.Text.Command(f"redirect '{FEEDER}'")
        for step, time in enumerate(kw.index):
            dss.Text.Commands([f"edit load.{n} kw={kw.at[time, n]} kvar={kvar.at[time, n]}" for n in kw])
            dss.Solution.Solve()
            messages, table = measured(dss, time.to_pydatetime())
            for port, message in zip(PORTS, messages, strict=True):
                sends[port].publish(message.model_dump_json())
            while not takes[0].is_updated():
                assert sensors.request_time(step + 1) < step + 1 or takes[0].is_updated(), (
                    process.poll() and process.stdout.read()
                )
            tables.append(table)
            answers.append([types.MeasurementArray.model_validate_json(take.string) for take in takes])
            sensors.request_time(step + 1)
        sensors.disconnect()
        output = process.communicate(timeout=PATIENCE_S)[0]
    assert process.returncode == 0 and f"Steps estimated: {len(kw)}" in output and "Set aside" in output
    model = testbed.Model.load(trained / "model")
    expected, base_v = model.estimate(pd.concat(tables)).tables, model._metered.network.base_v
    for time, (size, angle) in zip(kw.index, answers, strict=True):
        assert size.time == angle.time == time and size.ids == [n.upper() for n in expected["voltage_pu"]]
        assert size.values / base_v == pytest.approx(expected["voltage_pu"].loc[time].to_numpy(), abs=1e-8)
        assert size.accuracy / base_v == pytest.approx(
            expected["voltage_pu_std"].loc[time].to_numpy(), rel=1e-4
        )
        assert np.degrees(angle.values) == pytest.approx(
            expected["voltage_deg"].loc[time].to_numpy(), abs=1e-6
        )


def test_a_malformed_message_stops_the_federate_and_frees_the_others(trained):
    with federation(trained) as (process, sensors, sends, _):
        sends["powers_real"].publish('{"values": "many"}')
        while sensors.request_time(10) < 10:
            pass
        output = process.communicate(timeout=PATIENCE_S)[0]
        sensors.disconnect()
    assert process.returncode == 2 and "Traceback" not in output
    assert "sensors/powers_real, after 0 steps: this is no PowersReal (values:" in output


def test_a_missing_broker_is_an_error(trained):
    with reserved_port() as port, ours(trained, port, "--timeout", "1") as process:
        output = process.communicate(timeout=PATIENCE_S)[0]
    assert process.returncode == 2 and f"cannot join a HELICS broker at {LOOPBACK}:{port}" in output


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": None}, "no `time`"),
        ({"values": [1, 2]}, "2 values and 1 ids"),
        ({"units": "MW"}, "units are 'MW'"),
        ({"equipment_ids": ["Load.hone1"]}, "no 'hone1'.*home1"),
    ],
)
def test_a_message_that_cannot_be_read_says_why(trained, change, message):
    from testbed.control.oedisi_messages import Translator, parse

    whole = {"values": [1], "ids": ["LV1.1"], "equipment_ids": ["Load.home1"], "time": "2017-06-29T00:00"}
    translator = Translator(testbed.Model.load(trained / "model")._metered, ())
    assert translator.rows("powers_real", parse("powers_real", json.dumps(whole))) == [("home1", 0, "kw", 1)]
    with pytest.raises(testbed.InputError, match=message):
        translator.rows("powers_real", parse("powers_real", json.dumps(whole | change)))


def test_part_of_a_customers_power_is_not_taken_for_the_whole(trained):
    from testbed.control.oedisi_messages import Translator

    translator = Translator(testbed.Model.load(trained / "model")._metered, ())
    part = types.PowersReal(values=[9, 9], ids=["SHOPS.1", "SHOPS.2"], equipment_ids=["Load.shop1"] * 2)
    assert translator.rows("powers_real", part) == [] and list(translator.unused) == ["shop1"]
