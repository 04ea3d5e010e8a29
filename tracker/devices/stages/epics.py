"""An EPICS record, through caproto. The usual EPICS_CA_ variables of the environment say where to look for it."""

from typing import Any

from tracker.config.schema import key
from tracker.devices.stages import Reading, StageKeys
from tracker.errors import need_extra


class Keys(StageKeys):
    setpoint_pv: str = key(..., "The process variable that is written. `{axis}` stands for `axis`")
    readback_pv: str | None = key(None, "The one that has the measured position, likewise")
    timeout_s: float = key(2.0, "For a connection, or an answer", gt=0, le=600)


class Device:
    def __init__(self, keys: Keys) -> None:
        self._keys, self._context = (
            keys,
            need_extra("caproto.threading.client", "epics").Context(timeout=keys.timeout_s),
        )
        self._variables: dict[str, Any] = {}
        self._circuits: dict[str, Any] = {}

    def _variable(self, template: str, axis: str) -> Any:
        name = template.replace("{axis}", axis)
        if (variable := self._variables.get(name)) is None:
            (variable,) = self._context.get_pvs(name)
            variable.wait_for_connection()
            self._variables[name], self._circuits[name] = variable, variable.circuit_manager
        # caproto would connect again by itself, but a controller that has restarted may be anywhere.
        if not variable.connected or variable.circuit_manager is not self._circuits[name]:
            raise OSError(f"{name} was disconnected")
        return variable

    def move(self, axis: str, position: float) -> None:
        variable = self._variable(self._keys.setpoint_pv, axis)
        is_whole = variable.channel.native_data_type.name in ("INT", "LONG")
        variable.write([round(position) if is_whole else position], wait=False)  # the read that follows paces it

    def read(self, axis: str) -> Reading:
        self._variable(self._keys.setpoint_pv, axis)  # so that a wrong name shows at the start
        reply = self._variable(self._keys.readback_pv or self._keys.setpoint_pv, axis).read(data_type="time")
        return Reading(float(reply.data[0]), round(1e9 * reply.metadata.timestamp), bool(self._keys.readback_pv))

    def close(self) -> None:
        self._context.disconnect(wait=False)
