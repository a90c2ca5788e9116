"""Try a whole command or script on a copy of the ports, and write the request for their owners.

A rehearsal moves no pin, so a refusal here has changed nothing. Safety does not rest on it: each
owner passes every change through `step` again when it is due.
"""

import math
import os
from collections.abc import Iterable, Mapping

from ledctl.common import clock
from ledctl.core import programs, times
from ledctl.core.ledger import Ledger
from ledctl.core.orders import Show, ShutDown, Start
from ledctl.core.request import (
    Aim,
    Author,
    Blink,
    Command,
    Line,
    Needs,
    Request,
    Set,
    Wait,
    aims_on,
    ends_dark,
    written_length_ns,
)
from ledctl.core.scene import Aside, PortRehearsal, Scene, tour_of
from ledctl.core.world import World, waveforms
from ledctl.errors import UsageError
from ledctl.leds.bench import Bench, Found, Notes, Placed
from ledctl.leds.saved import NOT_SET, SavedLed, SavedPort
from ledctl.protocol import OFF
from ledctl.transport.adapter import Adapter

# A LED is known by the key of its port and the mask of its pins.
LedKey = tuple[str, int]


class Rehearsal:
    """Takes commands and waits in order. `adapters` is keyed by the name that the user gave.

    `ends_in_ns` says when each running background effect ends. `notes` collects the warnings,
    `lines` the request, and `left_lit` the LEDs that a line lights and does not itself put back.
    """

    def __init__(
        self,
        adapters: Mapping[str | None, Adapter],
        ports: Iterable[SavedPort],
        ends_in_ns: Mapping[LedKey, float] | None = None,
        off_at_exit: bool = False,
    ) -> None:
        self.author = Author(os.getpid(), off_at_exit)
        self.notes: Notes = {}
        self.left_lit: set[LedKey] = set()
        self.now_ns = 0
        self.is_endless = False
        self._adapters = adapters
        self._saved = {port.key: port for port in ports}
        self._ports = {
            adapter.key: PortRehearsal(World.of(adapter, self._saved[adapter.key]), self.notes)
            for adapter in adapters.values()
        }
        self._found: Found = {}
        self.lines: list[Line] = []
        # The chips of unknown state that are turned off before the start, and the time for that.
        self._shutdowns: list[Aim] = []
        self._shutdown_ns = 0
        # When each effect and timer ends, on the rehearsal's clock.
        self.ends_ns = dict(ends_in_ns or {})
        self._note_timers()

    @classmethod
    def of(cls, adapter: Adapter) -> "Rehearsal":
        """Begin a rehearsal on a port of which nothing is known."""
        return cls({adapter.url: adapter}, [SavedPort.empty(adapter)])

    # What it has found.

    def bench(self) -> Bench:
        """Return the LEDs as the lines so far will have left them."""
        ports = [port.world.stored_in(self._saved[key]) for key, port in self._ports.items()]
        return Bench(self._adapters, ports, self.notes, self._found)

    def world(self, key: str) -> World:
        return self._ports[key].world

    @property
    def scenes(self) -> tuple[Scene, ...]:
        """The state of all the ports. The times at which effects end are no part of it."""
        return tuple(port.scene for port in self._ports.values())

    @scenes.setter
    def scenes(self, scenes: tuple[Scene, ...]) -> None:
        for port, scene in zip(self._ports.values(), scenes, strict=True):
            port.scene = scene

    @property
    def ledgers(self) -> list[Ledger]:
        return [port.ledger for port in self._ports.values()]

    @property
    def can_set_aside(self) -> bool:
        """Tell whether lights can be left out of the scenes, without losing sight of a delay."""
        return not any(port.scene.timeline.is_in_batch_of_end for port in self._ports.values())

    def set_aside(self, since_ns: int) -> list[Aside]:
        """Stop timing the lights that have been on since this time, until they are taken back."""
        return [port.set_aside(self.now_ns - since_ns) for port in self._ports.values()]

    def take_back(self, asides: list[Aside]) -> None:
        for port, aside in zip(self._ports.values(), asides, strict=True):
            port.take_back(aside)

    def entry(self, aim: Aim) -> SavedLed:
        return self.world(aim.key).entry(aim.led)

    def needs(self, key: str) -> Needs:
        return self._ports[key].needs

    @property
    def request(self) -> Request:
        if not self._shutdowns:
            return tuple(self.lines)
        return Set(tuple(self._shutdowns)), Wait(self._shutdown_ns), *self.lines

    @property
    def length_ns(self) -> int:
        """The time that the request takes. An endless blink counts as two rounds."""
        return self._shutdown_ns + self.now_ns

    def note(self, message: str) -> None:
        """Warn the user, before any pin moves."""
        self.notes[message] = message

    def aim_to_turn_off(self, at: Placed) -> Aim:
        return Aim(at.key, at.led, OFF, self.author)

    def trial(self) -> "Rehearsal":
        """Begin another rehearsal from where this one is, and leave this one as it is."""
        trial = Rehearsal(self._adapters, self._saved.values(), self.ends_ns)
        trial.author = self.author
        trial.now_ns = self.now_ns
        for key, port in self._ports.items():
            # Written times are left out: they are a reason to refuse a script, not to skip a LED.
            trial._ports[key].scene = Scene(port.world, just_changed=port.scene.just_changed)
            trial._ports[key].needs = port.needs
        return trial

    def refusal(self, command: Command) -> UsageError | None:
        """Try this command next, on a copy. Return the reason if it is refused."""
        try:
            self.trial().play(command)
        except UsageError as error:
            return error
        return None

    # Commands and waits.

    def play(self, command: Command) -> None:
        """Try the command, and add it to the request. Raise UsageError to refuse it."""
        self._await_chips(command)
        command = self._aligned(command)
        orders = self._orders_for(command)
        if self._shut_down_unknown(command, orders):
            orders = self._orders_for(command)

        took_ns = written_length_ns(command)
        for key, port in self._ports.items():
            for order in orders[key]:
                before = port.world
                port.carry_out(order)
                self._spare_timers(before, port, order)
                self._note_ends(key, order)
                if isinstance(order, Start) and not order.in_background:
                    took_ns = order.length_ns
                    if math.isinf(took_ns):
                        self.is_endless = True
                        took_ns = 2 * order.period_ns
        self.lines.append(command)
        if not isinstance(command, Blink) or command.in_background:
            self.left_lit.update((aim.key, aim.mask) for aim in command.aims if not ends_dark(aim))
        if took_ns:
            lead_ns = command.lead_ns if isinstance(command, Blink) else 0
            for key, port in self._ports.items():
                if not orders[key]:
                    port.pause(lead_ns)
                    port.wait(int(took_ns) - lead_ns)
            self._pass_time(int(took_ns))

    def wait(self, ns: int) -> None:
        """Wait for a time that the user has written."""
        if ns > 0:
            for port in self._ports.values():
                port.wait(ns)
            self.lines.append(Wait(ns))
            self._pass_time(ns)

    def wait_until_settled(self, at: Placed, settle_ns: int) -> None:
        """Wait until the chip is ready, and then for this long."""
        self._pause(self.world(at.key).ready_ns(at.mask) + settle_ns, is_in_request=True)

    def _pause(self, ns: int, is_in_request: bool, is_in_turn: bool = False) -> None:
        if ns > 0:
            for port in self._ports.values():
                port.pause(ns, is_in_turn)
            if is_in_request:
                self.lines.append(Wait(ns))
            self._pass_time(ns)

    def _await_chips(self, command: Command) -> None:
        """Wait as each owner will. One port cannot see another's chips, so it is told to wait."""
        ports = self._ports.values()
        pause_ns = max(
            programs.pause_for(port.world, command, port.scene.just_changed) for port in ports
        )
        if pause_ns:
            # This much of it would be needed even after a written wait.
            late_ns = max(programs.pause_for(port.world, command, 0) for port in ports)
            self._pause(pause_ns, is_in_request=len(ports) > 1, is_in_turn=late_ns < pause_ns)

    def _aligned(self, command: Command) -> Command:
        """Give a blink the longest lead that any of its ports needs."""
        if not isinstance(command, Blink):
            return command
        from ledctl.core import blinks

        if command.rhythm.is_flash and len({aim.key for aim in command.aims}) > 1:
            self.note(
                "these LEDs are on different adapters, so their flashes may be milliseconds "
                "apart. For the very same edges, wire them to one port"
            )
        leads_ns = [
            blinks.lead_needed_ns(port.world, aims_on(key, command), command.rhythm)
            for key, port in self._ports.items()
        ]
        return command._replace(lead_ns=max(leads_ns))

    def _orders_for(self, command: Command) -> dict[str, list[Show | ShutDown | Start]]:
        return {key: programs.orders_for(port.world, command) for key, port in self._ports.items()}

    # Chips of unknown state.

    def _shut_down_unknown(
        self, command: Command, orders: Mapping[str, list[Show | ShutDown | Start]]
    ) -> bool:
        """Turn off the unknown chips that need it first, so that it takes none of their time.

        That is done before the request's first line, where nothing else has their pins until now.
        Return whether there were any.
        """
        found = False
        for aim in command.aims:
            port = self._ports[aim.key]
            world = port.world
            if world.entry(aim.led).setting:
                continue
            others = [each for each in world.entries_on(aim.mask) if each.led != aim.led]
            is_in_use = port.needs.driven & aim.mask or any(not each.is_dark for each in others)
            # A port that must stop for a pin's first use would otherwise do so in mid-request.
            is_late_first_use = self.now_ns and world.stops_for(aim.mask) and not is_in_use
            if not (is_late_first_use or _needs_shutdown(world, aim, orders[aim.key])):
                continue
            found = True
            self._warn_of_fade_from_unknown(world.entry(aim.led), orders[aim.key])
            off = aim._replace(goal=OFF)
            if is_in_use or world.kind.engine.first_pins & ~aim.mask:
                self.play(Set((off,)))
                self._pause(port.world.ready_ns(aim.mask), is_in_request=True)
            else:
                self._shut_down_before_start(port, off)
        return found

    def _warn_of_fade_from_unknown(
        self, entry: SavedLed, orders: list[Show | ShutDown | Start]
    ) -> None:
        is_fade = any(isinstance(order, Start) and order.name == "fade" for order in orders)
        if is_fade and entry.reason != NOT_SET:
            self.note(f"the state of {entry.led.title} was unknown, so the fade starts from off")

    def _shut_down_before_start(self, port: PortRehearsal, off: Aim) -> None:
        scene = port.scene
        needed_a_process = port.needs.process
        for order in programs.orders_for(port.world, Set((off,))):
            port.carry_out(order)
        self._shutdowns.append(off)
        self._shutdown_ns = max(self._shutdown_ns, port.world.ready_ns(off.mask))
        port.scene = scene._replace(world=port.world._replace(holds=scene.world.holds))
        # Only what the LED is left doing decides whether it needs a process.
        port.needs = port.needs._replace(process=needed_a_process)

    # Effects and timers.

    def _note_timers(self) -> None:
        for key, port in self._ports.items():
            for entry in port.world.leds:
                if entry.until and entry.setting:
                    left_ns = (entry.until - clock.now_s()) * 1e9
                    self.ends_ns.setdefault((key, entry.mask), left_ns)

    def _spare_timers(
        self, before: World, port: PortRehearsal, order: Show | ShutDown | Start
    ) -> None:
        after = port.world
        for entry in after.leds:
            end_ns = self.ends_ns.get((after.key, entry.mask))
            if not (entry.until and end_ns):
                continue
            times.refuse_if_timer_late(before, after, entry, end_ns - self.now_ns)
            if isinstance(order, Show) and not order.only_turns_off:
                # The timer is at least as long as what was left of it at the start.
                times.refuse_if_timer_crowded(
                    after, entry, end_ns, port.scene.timeline.unread(after)
                )

    def turn_off_overdue(self) -> None:
        """Turn off the LEDs that a dead background process should have turned off by now.

        The mock has no such process, so its timers may be overdue too.
        """
        for key, port in self._ports.items():
            for entry in port.world.leds:
                has_owner = entry.setting is not None and not port.world.kind.simulated
                if has_owner or not entry.is_over(clock.now_s()):
                    continue
                off = Set((self.aim_to_turn_off(Placed(key, entry.led)),))
                if not self.refusal(off):
                    self.play(off)

    def _note_ends(self, key: str, order: Show | ShutDown | Start) -> None:
        if isinstance(order, Start) and order.in_background:
            for entry in order.entries:
                self.ends_ns[key, entry.mask] = self.now_ns + order.length_ns
        elif isinstance(order, Show):
            port = self._ports[key]
            for change in order.changes:
                if change.timer_ns:
                    until = clock.now_s() + change.timer_ns / 1e9
                    port.suppose(port.world.with_entries([change.entry._replace(until=until)]))
                    self.ends_ns[key, change.mask] = self.now_ns + change.timer_ns

    def _pass_time(self, ns: int) -> None:
        """Move the clock, and end each effect and timer that is over by then."""
        self.now_ns += ns
        for (key, mask), end_ns in list(self.ends_ns.items()):
            if end_ns < self.now_ns:
                del self.ends_ns[key, mask]
                self._ports[key].meet_last_change(mask, self.now_ns - end_ns)
                self._end_tour(self._ports[key], mask)

    def _end_tour(self, port: PortRehearsal, mask: int) -> None:
        for entry in port.world.entries_on(mask):
            if tour := tour_of(entry):
                ended = entry._replace(effect=None, until=None)
                if entry.effect and entry.effect.name == "fade" and not tour[-1].is_off:
                    ended = ended._replace(last_lit=tour[-1])
                port.suppose(port.world.supposing(ended, tour[-1]))


def _needs_shutdown(world: World, aim: Aim, orders: list[Show | ShutDown | Start]) -> bool:
    """Tell whether these orders can only be carried out once this unknown chip has been off."""
    for order in orders:
        if isinstance(order, Start):
            return True
        for change in order.changes if isinstance(order, Show) else ():
            if change.mask == aim.mask and not change.setting.is_off:
                from_unknown = waveforms(aim.led, world.kind, change.setting, None)
                return len(from_unknown) > len(waveforms(aim.led, world.kind, change.setting, OFF))
    return False
