/**
 * The client's side of padding a circuit (padding-spec §3.1): it asks the hop for a machine, and runs its own
 * until either end says STOP. `Allowance` has already checked what comes from the hop.
 */
import type { Params } from "../../spec/document/Params.ts"
import type { MessageOf } from "../../spec/RelayMessage.ts"
import { none, type Transition } from "../Machine.ts"
import type { HopTarget } from "../Target.ts"
import type { Pair } from "./CircuitSetup.ts"
import * as PaddingMachine from "./PaddingMachine.ts"

/** `undefined` once the machine has been stopped or refused. */
export type State = { readonly pair: Pair; readonly machine: PaddingMachine.State } | undefined

export type Event = PaddingMachine.Event | MessageOf<"PaddingNegotiated"> | "Stop"

export type Action =
  PaddingMachine.Action | { readonly _tag: "Send"; readonly message: MessageOf<"PaddingNegotiate"> }

type Next = Transition<State, Action>

/** Whether to pad with a hop. No machine is light enough for reduced padding (§3.4). */
export const isWanted = (
  setting: "normal" | "reduced" | "none",
  params: Params,
  hop: Pick<HopTarget, "supports"> | undefined,
): boolean =>
  setting === "normal" &&
  !params.circpad_padding_disabled &&
  !params.circpad_padding_reduced &&
  hop?.supports("Padding", 2) === true

/** A circuit of ours has one machine in its life, so the counter is always 1. */
const negotiate = (command: "START" | "STOP", { machineType }: Pair): Action => ({
  _tag: "Send",
  message: { _tag: "PaddingNegotiate", command, machineType, echoRequest: 0, machineCounter: 1 },
})

/** §3.2: the machine runs at once, without waiting for the answer. */
export const start = (pair: Pair, moment: PaddingMachine.Moment): Next => {
  const [machine, actions] = PaddingMachine.step(PaddingMachine.start(pair.client), "NonPaddingSent", moment)
  return [{ pair, machine }, [negotiate("START", pair), ...actions]]
}

/** Whether the machine still needs events. */
export const isRunning = (state: State): boolean =>
  state !== undefined && !PaddingMachine.isDone(state.machine)

export const step = (state: State, event: Event, moment: PaddingMachine.Moment): Next => {
  if (!state) return [state, none]
  if (event === "Stop") return [undefined, [negotiate("STOP", state.pair)]]
  if (typeof event === "object")
    return event.command === "STOP" || event.response === "ERR"
      ? [undefined, none]
      : step(state, "NonPaddingReceived", moment)
  const [machine, actions] = PaddingMachine.step(state.machine, event, moment)
  return [{ ...state, machine }, actions]
}
