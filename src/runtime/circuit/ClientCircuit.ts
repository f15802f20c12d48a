/** A running circuit at the end that built it: a client's, or an onion service's. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import * as Circuit from "../../protocol/circuit/Circuit.ts"
import * as HopLayer from "../../protocol/circuit/HopLayer.ts"
import { peel } from "../../protocol/circuit/Peeling.ts"
import * as Negotiation from "../../protocol/handshake/Negotiation.ts"
import type { Transition } from "../../protocol/Machine.ts"
import * as Rng from "../../protocol/Rng.ts"
import * as Flow from "../../protocol/stream/Flow.ts"
import { forExtending, type HopTarget } from "../../protocol/Target.ts"
import type { CellOf } from "../../spec/Cell.ts"
import type { Params } from "../../spec/document/Params.ts"
import type { MessageOf, RelayMessage, StreamMessage } from "../../spec/RelayMessage.ts"
import type { Channel } from "../channel/Channel.ts"
import { CircuitError, ClosedError, InputError, type TorError } from "../errors.ts"
import * as Signal from "../Signal.ts"
import type { World } from "../World.ts"
import * as Streams from "./Streams.ts"

/** A hop that has been added. */
export interface Hop {
  /** `undefined` for a hop made by CREATE_FAST or by a rendezvous. */
  readonly target: HopTarget | undefined
  /** KH, which ESTABLISH_INTRO needs. */
  readonly nonce: Uint8Array | undefined
  readonly congestionControl: boolean
  readonly streams: Streams.Streams
}

/** The messages of the onion-service protocol that can come to this end. */
export type Control = Exclude<Circuit.Deliverable, StreamMessage | MessageOf<"CircuitSendme">>

/** How to add a hop. Congestion control is for the hop where streams will end. */
export interface HopOptions {
  readonly congestionControl?: boolean | undefined
}

/** The other end of a rendezvous. With `onRequest` we are the service. */
export interface Rendezvous extends Pick<Streams.Options, "sendmeIncrement" | "onRequest"> {
  readonly keyMaterial: Redacted.Redacted<Uint8Array>
}

/** Callers set the deadlines. */
export interface ClientCircuit {
  readonly circuitId: number
  readonly channel: Channel
  readonly hops: ReadonlyArray<Hop>
  /** The streams of the last hop. */
  readonly streams: () => Streams.Streams
  /** Interrupting it closes the circuit, because the hop can then be neither used nor undone. */
  readonly extend: (target: HopTarget, options?: HopOptions) => Effect.Effect<void, TorError>
  readonly join: (rendezvous: Rendezvous) => void
  /** Sends a circuit message to a hop, by default the last. */
  readonly send: (message: RelayMessage, hop?: number) => Effect.Effect<void, TorError>
  /** From now, accepts one such message from the hop that is now last. The result waits for it. */
  readonly expect: (tag: Control["_tag"]) => Effect.Effect<Control, TorError>
  /** From now, accepts any number of such messages from the hop that is now last. */
  readonly listen: (tag: Control["_tag"], handler: (message: Control) => void) => void
  /** Why the circuit has ended, if it has. */
  readonly failure: () => TorError | undefined
  readonly closed: Effect.Effect<TorError>
  /** `problem` names what the peer did wrong, if that is why. */
  readonly close: (problem?: string) => void
}

/** The error for a first hop that answers CREATE with DESTROY RESOURCELIMIT. */
export const resourceLimit = (): CircuitError =>
  new CircuitError({
    reason: "resourceLimit",
    message:
      "The guard refuses new circuits (RESOURCELIMIT): it is overloaded, or it has banned this address for an hour or more for making too many.",
  })

/** Whether an error is that of `resourceLimit`. */
export const isResourceLimit = (error: TorError): boolean =>
  error._tag === "CircuitError" && error.reason === "resourceLimit"

/** Whether it was the link that failed, and no relay's word that ended the circuit. */
export const isLinkLost = (error: TorError): boolean =>
  error._tag === "LinkError" || (error._tag === "CircuitError" && error.reason === "linkLost")

const errorOf = (ending: Circuit.Ending): TorError => {
  switch (ending._tag) {
    case "Requested":
      return new ClosedError({ message: "The circuit is closed." })
    case "Destroyed":
      return new CircuitError({
        reason: "destroyed",
        message: `A relay closed the circuit (${ending.reason}).`,
      })
    case "Violation":
      return new CircuitError({
        reason: "protocol",
        message: `The circuit was closed because ${ending.problem}.`,
      })
  }
}

const offerFor = (
  world: World,
  params: Params,
  target: HopTarget,
  options?: HopOptions,
): Either.Either<Negotiation.Offer, TorError> =>
  Either.mapLeft(
    Negotiation.offer(
      world.suite,
      target,
      options?.congestionControl ? Flow.wantedIncrement(params) : undefined,
      world.rng(32),
    ),
    ({ message }) => errorOf({ _tag: "Violation", problem: message }),
  )

/** Creates a circuit on a link and waits for its first hop. `"fast"` is CREATE_FAST, for directory requests. */
export const create = (
  world: World,
  channel: Channel,
  params: Params,
  first: HopTarget | "fast",
  firstOptions?: HopOptions,
): Effect.Effect<ClientCircuit, TorError, Scope.Scope> =>
  Effect.gen(function* () {
    const { rng, suite, trace } = world
    const offer =
      first === "fast"
        ? Negotiation.offerFast(suite, rng(20))
        : yield* offerFor(world, params, first, firstOptions)
    const hops: Array<Hop> = []
    const handlers = new Map<string, (message: Control) => void>()
    const changed = Signal.make()
    let state: Circuit.State = { _tag: "Closed" }
    let failure: TorError | undefined
    /** Counts the DATA delivered, which streams copy. Any other message may be kept. */
    let copied = 0
    let adding = first === "fast" ? undefined : first

    const end = (error: TorError): void => {
      if (failure) return
      failure = error
      state = { _tag: "Closed" }
      trace?.({
        _tag: "State",
        machine: "circuit",
        id: String(circuitId),
        state: "Closed",
        detail: error.message,
      })
      slot?.release()
      for (const hop of hops) hop.streams.close(error)
      changed.notify()
    }
    const close = (problem?: string): void => void step({ _tag: "Close", problem })

    const send = (hop: number, message: RelayMessage): Uint8Array | string | undefined => {
      if (!failure) trace?.({ _tag: "Message", direction: "sent", circuitId, hop, message })
      return step({ _tag: "Send", hop, message, rng })
    }

    const addHop = (hop: Pick<Hop, "target" | "nonce">, options: Omit<Streams.Options, "params">): void => {
      const index = hops.length
      if (state._tag === "Closed") return
      const carrier: Streams.Carrier = {
        circuitId,
        maxData: state.hops[index]!.format.maxData,
        send: (message) => {
          const tag = send(index, message)
          return typeof tag === "string" ? void close(`a message could not be sent (${tag})`) : tag
        },
        violation: close,
        backlog: () => slot?.backlog() ?? 0,
        isBlocked: () => slot?.isBlocked() ?? false,
      }
      const streams = Streams.make(world, carrier, { params, ...options })
      hops.push({ ...hop, congestionControl: options.sendmeIncrement !== undefined, streams })
      changed.notify()
    }

    const deliver = (hop: number, message: Circuit.Deliverable, tag: Uint8Array): void => {
      trace?.({ _tag: "Message", direction: "received", circuitId, hop, message })
      if (message._tag === "Data") copied++
      if (Streams.isForStreams(message)) return hops[hop]!.streams.receive(message, tag)
      const handler = handlers.get(`${hop} ${message._tag}`)
      return handler ? handler(message) : close(`hop ${hop + 1} sent an unexpected ${message._tag}`)
    }

    /** Gives the tag of the cell that was sent, or why the event was refused. */
    const apply = ([next, actions]: Transition<Circuit.State, Circuit.Action>):
      Uint8Array | string | undefined => {
      if (trace && next._tag !== state._tag && next._tag !== "Closed") {
        trace({ _tag: "State", machine: "circuit", id: String(circuitId), state: next._tag })
      }
      state = next
      let result
      for (const action of actions) {
        switch (action._tag) {
          case "Deliver":
            deliver(action.hop, action.message, action.tag)
            break
          case "Transmit":
            slot?.send(action.cell)
            result = action.tag
            break
          case "HopAdded":
            addHop(
              { target: adding, nonce: action.nonce },
              { destination: "exit", sendmeIncrement: action.sendmeIncrement },
            )
            break
          case "Refuse":
            result = action.problem
            break
          case "Closed": {
            const { ending } = action
            const isRefusal =
              hops.length === 0 && ending._tag === "Destroyed" && ending.reason === "RESOURCELIMIT"
            end(isRefusal ? resourceLimit() : errorOf(ending))
          }
        }
      }
      return result
    }
    const step = (event: Circuit.Event): Uint8Array | string | undefined => apply(Circuit.step(state, event))

    const onRun = (cells: ReadonlyArray<CellOf<"Relay">>): boolean => {
      copied = 0
      // In any other state, a cell may add the hop that the next is for.
      if (state._tag !== "Open") for (const cell of cells) step({ _tag: "Cell", cell })
      else for (const peeled of peel(state.hops, cells)) apply(Circuit.onPeeled(state, peeled))
      return copied === cells.length && !trace
    }

    const outcome = (result: Uint8Array | string | undefined): Effect.Effect<void, TorError> => {
      if (typeof result === "string")
        return Effect.fail(new InputError({ message: `That is not possible: ${result}.` }))
      return failure ? Effect.fail(failure) : Effect.void
    }
    const until = <A>(result: () => A | undefined): Effect.Effect<A, TorError> =>
      changed.until(() => {
        const value = result()
        return value === undefined ? failure && Effect.fail(failure) : Effect.succeed(value)
      })
    const listen: ClientCircuit["listen"] = (tag, handler) =>
      void handlers.set(`${hops.length - 1} ${tag}`, handler)

    const slot = yield* Effect.acquireRelease(
      Effect.sync(() =>
        channel.allocate({
          onCell: (cell) => step({ _tag: "Cell", cell }),
          onRun,
          onDrain: () => hops.forEach(({ streams }) => streams.resume()),
          onClose: (cause) => end(new CircuitError({ reason: "linkLost", message: cause.message, cause })),
        }),
      ),
      (taken) => Effect.sync(() => (close(), taken?.release())),
    )
    const circuitId = slot?.circuitId ?? 0
    if (!slot || channel.failure()) {
      return yield* (
        channel.failure() ??
        new CircuitError({ reason: "limit", message: "The link has no free circuit id." })
      )
    }
    // C tor spends one fewer on half of its circuits, and the guard can count them.
    apply(Circuit.start(suite, circuitId, offer, Circuit.RELAY_EARLY_BUDGET - Rng.below(rng, 2)))
    yield* until(() => hops[0])

    return {
      circuitId,
      channel,
      hops,
      streams: () => hops.at(-1)!.streams,
      extend: (target, options) =>
        Effect.flatMap(
          Effect.suspend(() => offerFor(world, params, target, options)),
          (next) => {
            const index = hops.length
            const result = step({ _tag: "Extend", linkSpecifiers: forExtending(target), offer: next, rng })
            if (typeof result !== "string") adding = target
            return Effect.zipRight(
              outcome(result),
              Effect.onInterrupt(Effect.asVoid(until(() => hops[index])), () => Effect.sync(close)),
            )
          },
        ),
      join: ({ keyMaterial, onRequest, sendmeIncrement }) => {
        const refusal = step({
          _tag: "Join",
          layer: HopLayer.make(suite, keyMaterial, onRequest ? "responder" : "initiator", "onion"),
        })
        if (typeof refusal === "string") return close(refusal)
        addHop({ target: undefined, nonce: undefined }, { destination: "onion", sendmeIncrement, onRequest })
      },
      send: (message, hop) => Effect.suspend(() => outcome(send(hop ?? hops.length - 1, message))),
      expect: (tag) => {
        const key = `${hops.length - 1} ${tag}`
        let received: Control | undefined
        listen(tag, (message) => {
          handlers.delete(key)
          received = message
          changed.notify()
        })
        return until(() => received)
      },
      listen,
      failure: () => failure,
      closed: changed.until(() => failure && Effect.succeed(failure)),
      close,
    }
  })
