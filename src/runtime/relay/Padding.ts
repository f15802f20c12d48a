/** Runs the padding machines that a client asks for on a circuit. It is made at the first PADDING_NEGOTIATE. */
import * as Effect from "effect/Effect"
import type { CellEvent } from "../../protocol/padding/PaddingMachine.ts"
import * as RelayPadding from "../../protocol/padding/RelayPadding.ts"
import type * as RelayCircuit from "../../protocol/relay/RelayCircuit.ts"
import type { Params } from "../../spec/document/Params.ts"
import type { RelayMessage } from "../../spec/RelayMessage.ts"
import * as Timer from "../io/Timer.ts"
import type { World } from "../services/World.ts"

/** What padding needs from its relay. */
interface Host {
  readonly world: World
  readonly params: () => Params
  readonly fork: (effect: Effect.Effect<void>) => void
}

/** Hears each action of the circuit, once that has been performed. */
export type Padding = (action: RelayCircuit.Action) => void

const eventOf = (action: RelayCircuit.Action): CellEvent | undefined => {
  switch (action._tag) {
    case "Backward":
      return action.cell._tag === "Relay" ? "NonPaddingSent" : undefined
    case "Forward":
      return "body" in action.cell ? "NonPaddingReceived" : undefined
    case "Across":
      return "NonPaddingReceived"
    case "Recognized":
      return action.message._tag === "Drop" ? "PaddingReceived" : "NonPaddingReceived"
    default:
      return undefined
  }
}

/** `send` and `backlog` are towards the client. */
export const make = (
  { fork, params, world }: Host,
  send: (message: RelayMessage) => void,
  backlog: () => number,
): Padding => {
  const timer = Timer.make(world)
  const closed = Effect.unsafeMakeLatch()
  let state: RelayPadding.State
  /** Set while the machine's own cells go out. It has counted those. */
  let isSending = false

  const step = (event: RelayPadding.Event): void => {
    const { monotonic, rng, sent } = world
    const moment = { now: monotonic(), rng, params: params(), sent, queued: backlog() }
    const [next, actions] = RelayPadding.step(state, event, moment)
    state = next
    isSending = true
    for (const action of actions) {
      if (action._tag === "SetTimer") timer.set(action.delay)
      else {
        if (action.message._tag === "Drop") sent.padding++
        send(action.message)
      }
    }
    isSending = false
  }

  fork(Effect.raceFirst(closed.await, Effect.forever(Effect.map(timer.expired, () => step("Timer")))))

  return (action) => {
    if (action._tag === "Closed") closed.unsafeOpen()
    else if (action._tag === "Padding") step(action.message)
    else if (!isSending && RelayPadding.isRunning(state)) {
      const event = eventOf(action)
      if (event) step(event)
    }
  }
}
