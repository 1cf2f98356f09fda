"""A job's model to equations. Everything that is wrong with its names or expressions is found here."""

import math
from collections.abc import Mapping

import casadi as ca

from dynfit.core.faults import pointer_to, quoted, suggestion
from dynfit.core.model.equations import Agenda, Equations, Symbolic, Symbols, Timing, column
from dynfit.core.model.parser import is_condition, is_name
from dynfit.core.model.scope import MOST_OPERATIONS, Allowance, Formula, Meaning, Scope, definitions_of
from dynfit.core.model.terms import ZERO, Arithmetic, Switch, Term, Varies
from dynfit.core.spec.job import Experiment
from dynfit.core.spec.model import Event, Model
from dynfit.errors import Fault, InvalidJob

MOST_STATES = MOST_OPERATIONS // 20


def lower(model: Model, experiments: Mapping[str, Experiment]) -> Equations:
    if faults := _declaration_faults(model, experiments):
        raise InvalidJob(faults)
    return _Lowering(model, experiments).equations()


def varying_constants(model: Model, experiments: Mapping[str, Experiment]) -> list[str]:
    """The constants that some experiment sets. The others are built into the code."""
    return [name for name in model.constants if any(name in setup.constants for setup in experiments.values())]


def _declaration_faults(model: Model, experiments: Mapping[str, Experiment]) -> list[Fault]:
    faults: list[Fault] = []
    declared: dict[str, str] = {}
    for section in ("constants", "parameters", "definitions", "inputs", "states"):
        for name in getattr(model, section):
            pointer = pointer_to("model", section, name)
            if name == "t":
                faults.append(Fault(pointer, "'t' is time; choose another name"))
            elif not is_name(name):
                rule = "use letters, digits and _, start with a letter, and avoid if, else, and, or, not, for and in"
                faults.append(Fault(pointer, f"{quoted(name)} cannot be a name: {rule}"))
            elif declared.setdefault(name, section) != section:
                faults.append(Fault(pointer, f"{quoted(name)} is already declared under {declared[name]}"))
    needed, refused = ("next", "rate") if model.kind == "discrete" else ("rate", "next")
    for name, state in model.states.items():
        if getattr(state, refused) is not None:
            detail = f"a state of a model of kind {model.kind!r} takes {needed!r}, not {refused!r}"
            faults.append(Fault(pointer_to("model", "states", name, refused), detail))
        elif getattr(state, needed) is None:
            faults.append(Fault(pointer_to("model", "states", name, needed), f"{needed!r} is required"))
    if sum(state.size or 1 for state in model.states.values()) > MOST_STATES:
        faults.append(Fault("/model/states", f"the model has more than {MOST_STATES:,} states"))
    for label, setup in experiments.items():
        for name in [name for name in setup.constants if name not in model.constants]:
            detail = f"{quoted(name)} is not a constant of the model{suggestion(name, model.constants)}"
            faults.append(Fault(pointer_to("data", "experiments", label, "constants", name), detail))
    return faults


def _symbols(names: list[str]) -> dict[str, Symbolic]:
    return {name: ca.SX.sym("v") for name in names}


class _Lowering:
    def __init__(self, model: Model, experiments: Mapping[str, Experiment]) -> None:
        self.model, self.experiments = model, experiments
        self.faults: dict[Fault, None] = {}
        self.allowance = Allowance()
        self.t, self.origin = ca.SX.sym("t"), ca.SX.sym("origin")
        self.free = _symbols([name for name, parameter in model.parameters.items() if not parameter.fixed])
        fixed = [name for name in model.parameters if name not in self.free]
        self.given = _symbols(fixed + varying_constants(model, experiments))
        self.level, self.slope, self.row_inputs = (_symbols(list(model.inputs)) for _ in range(3))
        self.elements: dict[str, list[int | None]] = {
            name: [None] if state.size is None else [*range(state.size)] for name, state in model.states.items()
        }
        self.x = {name: [ca.SX.sym("x") for _ in indices] for name, indices in self.elements.items()}
        self.switches: list[Switch] = []
        self.actions: list[Symbolic] = []
        self.action_index: dict[tuple[tuple[str, str | float], ...], int] = {}
        self.conditions: list[tuple[Term, int]] = []

        states = {name: self._shaped(name, [Term(x, Varies.STATES) for x in xs]) for name, xs in self.x.items()}
        inputs = {name: self._interpolated(name) for name in model.inputs}
        self.plain = self._scope(states, inputs)
        self.stepping = self.plain if model.kind == "discrete" else self._scope(states, inputs, self.switches)
        self.at_rows = self._scope(states, self.row_inputs)
        self.initial_formulas = {name: self._state_formulas(name, "initial") for name in model.states}
        self.at_start = self._scope({name: self._shaped(name, f) for name, f in self.initial_formulas.items()}, inputs)

    def equations(self) -> Equations:
        model = self.model
        key = "next" if model.kind == "discrete" else "rate"
        initial = [term for formulas in self.initial_formulas.values() for term in self._build(self.at_start, formulas)]
        rates = [term for name in model.states for term in self._build(self.stepping, self._state_formulas(name, key))]
        outputs, spreads = self._outputs()
        agendas: dict[str | None, Agenda] = {None: self._agenda(model.events, "/model/events", Agenda())}
        for label, setup in self.experiments.items():
            agendas[label] = self._agenda(
                setup.events, pointer_to("data", "experiments", label, "events"), agendas[None]
            )
        path_guesses = self._path_guesses()
        state_noise = [
            term for key in ("process_sd", "initial_sd") for name in model.states for term in self._state_sds(name, key)
        ]
        self._check_definitions()
        if self.faults:
            raise InvalidJob(self.faults)
        return Equations(
            symbols=self._arguments(),
            step=(model.step or 1.0) if model.kind == "discrete" else 0.0,
            free_names=list(self.free),
            given_names=list(self.given),
            state_names=[
                name if i is None else f"{name}[{i}]" for name, indices in self.elements.items() for i in indices
            ],
            input_names=list(model.inputs),
            linear_inputs=[measured.hold == "linear" for measured in model.inputs.values()],
            output_names=list(model.outputs),
            initial=_values(initial),
            rates=_values(rates),
            state_noise=_values(state_noise),
            path_guesses=path_guesses,
            outputs=_values(outputs),
            spreads=spreads,
            switches=self.switches,
            actions=self.actions,
            conditions=_values([condition for condition, _ in self.conditions]),
            condition_actions=[action for _, action in self.conditions],
            agendas=agendas,
        )

    def _arguments(self) -> Symbols:
        free, given, level, slope, row_inputs = (
            column(list(group.values())) for group in (self.free, self.given, self.level, self.slope, self.row_inputs)
        )
        x, modes = column([x for xs in self.x.values() for x in xs]), column([switch.mode for switch in self.switches])
        return Symbols(self.t, x, free, given, level, slope, self.origin, row_inputs, modes)

    def _interpolated(self, name: str) -> Symbolic:
        if self.model.inputs[name].hold == "previous":
            return self.level[name]
        return self.level[name] + self.slope[name] * (self.t - self.origin)

    def _shaped(self, name: str, elements: list[Term] | list[Formula]) -> Meaning:
        return elements[0] if self.model.states[name].size is None else elements

    def _scope(
        self, states: Mapping[str, Meaning], inputs: Mapping[str, Symbolic], switches: list[Switch] | None = None
    ) -> Scope:
        names: dict[str, Meaning] = {
            "t": Term(self.t, Varies.TIME),
            **{name: Term(value) for name, value in self.model.constants.items()},
            **{name: Term(symbol, Varies.PARAMETERS) for name, symbol in (self.free | self.given).items()},
            **{name: Term(value, Varies.TIME) for name, value in inputs.items()},
            **definitions_of(self.model.definitions),
            **states,
        }
        return Scope(names, Arithmetic(switches), self.allowance)

    def _state_formulas(self, name: str, key: str) -> list[Formula]:
        text, pointer = getattr(self.model.states[name], key), pointer_to("model", "states", name, key)
        return [Formula(text, pointer, index) for index in self.elements[name]]

    def _build(self, scope: Scope, formulas: list[Formula], extra: Mapping[str, Term] | None = None) -> list[Term]:
        """The terms, or zeros after noting the fault, so that one answer can list every faulty expression."""
        try:
            return [scope.build(formula, extra) for formula in formulas]
        except InvalidJob as error:
            self.faults.update(dict.fromkeys(error.errors))
            if self.allowance.left < 0:
                raise InvalidJob(self.faults) from None
            return [ZERO] * len(formulas)

    def _positive(self, scope: Scope, formula: Formula, extra: Mapping[str, Term] | None = None) -> Term:
        (term,) = self._build(scope, [formula], extra)
        if term is not ZERO and not term.varies and term.value <= 0:
            self._refuse(formula.pointer, f"{formula.pointer.rpartition('/')[2]} must be positive, not {term.value:g}")
        return term

    def _refuse(self, pointer: str, detail: str) -> None:
        self.faults[Fault(pointer, detail)] = None

    def _outputs(self) -> tuple[list[Term], dict[str, float | int]]:
        rows: list[Term] = []
        for name, output in self.model.outputs.items():
            pointer = pointer_to("model", "outputs", name) + ("" if output.bare else "/value")
            rows += self._build(self.at_rows, [Formula(output.value, pointer)])
        spreads: dict[str, float | int] = {}
        for index, (name, output) in enumerate(self.model.outputs.items()):
            key = "sd" if output.noise.dispersion is None else "dispersion"
            if (text := getattr(output.noise, key)) is not None:
                formula = Formula(text, pointer_to("model", "outputs", name, "noise", key))
                term = self._positive(self.at_rows, formula, {name: rows[index]})
                spreads[name] = len(rows) if term.varies else float(term.value)
                rows += [term] if term.varies else []
        return rows, spreads

    def _state_sds(self, name: str, key: str) -> list[Term]:
        if getattr(self.model.states[name], key) is None:
            return [ZERO] * len(self.elements[name])
        formulas = self._state_formulas(name, key)
        sds = self._build(self.plain, formulas)
        if any(sd.varies > Varies.PARAMETERS for sd in sds):
            self._refuse(formulas[0].pointer, f"{key} may use parameters and constants, but not t, states or inputs")
        if any(not sd.varies and sd.value < 0 for sd in sds):
            self._refuse(formulas[0].pointer, f"{key} cannot be negative")
        return sds

    def _path_guesses(self) -> dict[int, Symbolic]:
        guesses, first = {}, 0
        for name, state in self.model.states.items():
            formulas = [] if state.guess is None else self._state_formulas(name, "guess")
            for index, term in enumerate(self._build(self.plain, formulas), first):
                guesses[index] = ca.SX(term.value)
                if term.varies >= Varies.STATES:
                    self._refuse(formulas[0].pointer, "a state's guess is a path in t, so it cannot use states")
            first += len(self.elements[name])
        return guesses

    def _check_definitions(self) -> None:
        """A definition that nothing uses must still make sense."""
        for name, formula in definitions_of(self.model.definitions).items():
            try:
                self.plain.resolve(name, formula)
            except InvalidJob as error:
                if all(fault.pointer != error.errors[0].pointer for fault in self.faults):
                    self._refuse(*error.errors[0])

    def _agenda(self, events: list[Event], pointer: str, inherited: Agenda) -> Agenda:
        agenda = Agenda(list(inherited.timings), list(inherited.conditions))
        for number, event in enumerate(events):
            place = f"{pointer}/{number}"
            action = self._action(event.set, f"{place}/set")
            if event.when is None:
                agenda.timings += self._timings(event, place, action)
                continue
            (condition,) = self._build(self.stepping, [Formula(event.when, f"{place}/when")])
            if condition is not ZERO and not is_condition(event.when, self.model.definitions):
                self._refuse(f"{place}/when", "when needs a comparison, such as x < 0; for a time, use at")
            agenda.conditions.append(len(self.conditions))
            self.conditions.append((condition, action))
        return agenda

    def _timings(self, event: Event, place: str, action: int) -> list[Timing]:
        def static(term: Term, key: str) -> Term:
            if term.varies > Varies.PARAMETERS:
                self._refuse(f"{place}/{key}", f"{key} cannot use t, states or inputs; for a condition, use when")
            return term

        every, until = ZERO, Term(math.inf)
        if event.every is not None:
            every = static(self._positive(self.plain, Formula(event.every, f"{place}/every")), "every")
        if event.until is not None:
            until = static(self._build(self.plain, [Formula(event.until, f"{place}/until")])[0], "until")
        if isinstance(event.at, list):
            formulas = [Formula(text, f"{place}/at/{index}") for index, text in enumerate(event.at)]
        else:
            formulas = [] if event.at is None else [Formula(event.at, f"{place}/at")]
        return [Timing(action, static(at, "at"), every, until) for at in self._build(self.plain, formulas)]

    def _action(self, assignments: Mapping[str, str | float], pointer: str) -> int:
        """The index of the map from the old state to the new. Events that set the same things share one."""
        key = tuple(assignments.items())
        if key not in self.action_index:
            new = dict(self.x)
            for name, text in assignments.items():
                place = pointer + pointer_to(name)
                if name in new:
                    formulas = [Formula(text, place, index) for index in self.elements[name]]
                    new[name] = [term.value for term in self._build(self.plain, formulas)]
                else:
                    self._refuse(place, f"an event sets states, and {quoted(name)} is not one{suggestion(name, new)}")
            self.action_index[key] = len(self.actions)
            self.actions.append(column([value for values in new.values() for value in values]))
        return self.action_index[key]


def _values(terms: list[Term]) -> Symbolic:
    return column([term.value for term in terms])
