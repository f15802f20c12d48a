/** A relay's side of padding a circuit (padding-spec §3.1): it runs the machine that the client asks for. */
import type { MessageOf } from "../../spec/RelayMessage.ts"
import { none, type Transition } from "../Machine.ts"
import * as CircuitSetup from "./CircuitSetup.ts"
import * as PaddingMachine from "./PaddingMachine.ts"

type Negotiate = MessageOf<"PaddingNegotiate">

interface Running {
  readonly request: Negotiate
  readonly pair: CircuitSetup.Pair
  readonly machine: PaddingMachine.State
}

/** A circuit has one machine at a time. */
export type State = Running | undefined

export type Event = PaddingMachine.Event | Negotiate

export interface Moment extends PaddingMachine.Moment {
  /** The circuit's cells that wait for the link to the client. */
  readonly queued: number
}

export type Action =
  PaddingMachine.Action | { readonly _tag: "Send"; readonly message: MessageOf<"PaddingNegotiated"> }

type Next = Transition<State, Action>

const answer = ({ command, machineCounter, machineType }: Negotiate, response: "OK" | "ERR"): Action => ({
  _tag: "Send",
  message: { _tag: "PaddingNegotiated", command, response, machineType, machineCounter },
})

const run = (state: Running, event: PaddingMachine.Event, moment: Moment): Next => {
  const [machine, all] = PaddingMachine.step(state.machine, event, moment)
  // §3.4: a long queue gets no DROP, and the machine goes on as if it had.
  const isFull = moment.queued > moment.params.circpad_max_circ_queued_cells
  const actions = isFull ? all.filter(({ _tag }) => _tag !== "Send") : all
  return machine.name === "End" && state.pair.relayStops
    ? [undefined, [...actions, answer({ ...state.request, command: "STOP" }, "OK")]]
    : [{ ...state, machine }, actions]
}

const onStart = (state: State, request: Negotiate, moment: Moment): Next => {
  const pair = CircuitSetup.find(request.machineType)
  if (!pair || state) return [state, [answer(request, "ERR")]]
  const [next, actions] = run(
    { request, pair, machine: PaddingMachine.start(pair.relay) },
    "NonPaddingSent",
    moment,
  )
  return [next, [answer(request, "OK"), ...actions]]
}

/** A STOP for another machine has crossed our own, and gets no answer. The counter 0 stands for any. */
const onStop = (state: State, request: Negotiate): Next =>
  state?.request.machineType === request.machineType &&
  [0, state.request.machineCounter].includes(request.machineCounter)
    ? [undefined, [answer(request, "OK")]]
    : [state, none]

/** Whether a machine needs to hear of the circuit's cells. */
export const isRunning = (state: State): boolean =>
  state !== undefined && !PaddingMachine.isDone(state.machine)

export const step = (state: State, event: Event, moment: Moment): Next => {
  if (typeof event === "string") return state ? run(state, event, moment) : [state, none]
  return event.command === "START" ? onStart(state, event, moment) : onStop(state, event)
}
