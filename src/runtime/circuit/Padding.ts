/** Runs a padding machine on a client's circuit. A circuit without one pays nothing for this. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Transition } from "../../protocol/Machine.ts"
import * as CircuitSetup from "../../protocol/padding/CircuitSetup.ts"
import * as ClientPadding from "../../protocol/padding/ClientPadding.ts"
import type { Moment } from "../../protocol/padding/PaddingMachine.ts"
import type { Params } from "../../spec/document/Params.ts"
import type { RelayMessage } from "../../spec/RelayMessage.ts"
import * as Timer from "../io/Timer.ts"
import type { World } from "../services/World.ts"
import type { ClientCircuit, Report } from "./ClientCircuit.ts"

export interface Padding {
  /** Whether the machine has neither ended nor been stopped or refused. */
  readonly isRunning: () => boolean
  readonly stop: Effect.Effect<void>
}

/** For a circuit that is not padded. */
export const none: Padding = { isRunning: () => false, stop: Effect.void }

const eventOf = (report: Report): ClientPadding.Event | undefined => {
  if (report._tag !== "Message") return undefined
  const { direction, message } = report
  if (direction === "sent")
    // The machine has counted its own.
    return message._tag === "Drop" || message._tag === "PaddingNegotiate" ? undefined : "NonPaddingSent"
  if (message._tag === "PaddingNegotiated") return message
  return message._tag === "Drop" ? "PaddingReceived" : "NonPaddingReceived"
}

/** Sends PADDING_NEGOTIATE, and runs the client's machine until it ends or the Scope closes. */
export const start = (
  world: World,
  circuit: ClientCircuit,
  params: () => Params,
  pair: CircuitSetup.Pair,
): Effect.Effect<Padding, never, Scope.Scope> =>
  Effect.gen(function* () {
    const timer = Timer.make(world)
    const moment = (): Moment => ({
      now: world.monotonic(),
      rng: world.rng,
      params: params(),
      sent: world.sent,
    })
    let state: ClientPadding.State

    /** Takes on a transition, and gives what is to be sent. Only a timer or a STOP calls for that, never a report. */
    const apply = ([next, actions]: Transition<ClientPadding.State, ClientPadding.Action>) => {
      state = next
      if (!ClientPadding.isRunning(state)) unobserve()
      for (const action of actions) if (action._tag === "SetTimer") timer.set(action.delay)
      return actions.flatMap((action) => (action._tag === "Send" ? [action.message] : []))
    }
    const step = (event: ClientPadding.Event) => apply(ClientPadding.step(state, event, moment()))

    const send = (messages: ReadonlyArray<RelayMessage>): Effect.Effect<void> =>
      Effect.forEach(messages, (message) => {
        if (message._tag === "Drop") world.sent.padding++
        return circuit.send(message, CircuitSetup.HOP)
      }).pipe(Effect.ignore)

    const unobserve = circuit.observeAll((report) => {
      const event = eventOf(report)
      if (event) step(event)
    })
    yield* send(apply(ClientPadding.start(pair, moment())))
    yield* Effect.flatMap(timer.expired, () => send(step("Timer"))).pipe(
      Effect.repeat({ while: () => ClientPadding.isRunning(state) }),
      Effect.interruptible,
      Effect.forkScoped,
    )
    return { isRunning: () => ClientPadding.isRunning(state), stop: Effect.suspend(() => send(step("Stop"))) }
  })
