/**
 * A running circuit at the end that built it: a client's, or an onion service's. It feeds the `Circuit`
 * machine, and gives each hop a `Tunnel` for its streams.
 */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import * as Circuit from "../../protocol/circuit/Circuit.ts"
import * as Expectations from "../../protocol/circuit/Expectations.ts"
import * as Negotiation from "../../protocol/handshake/Negotiation.ts"
import type { Transition } from "../../protocol/Machine.ts"
import * as HopLayer from "../../protocol/relay-crypto/HopLayer.ts"
import type { CipherName, SendmeDigest } from "../../protocol/relay-crypto/RelayCipher.ts"
import * as Flow from "../../protocol/stream/Flow.ts"
import { forExtending, type HopTarget } from "../../protocol/Target.ts"
import type { CircuitCell } from "../../spec/Cell.ts"
import type { Params } from "../../spec/document/Params.ts"
import type { RelayMessage } from "../../spec/RelayMessage.ts"
import type { Channel } from "../channel/Channel.ts"
import type { OnBatch } from "../channel/FastPath.ts"
import { CircuitError, InputError, type TorError } from "../errors.ts"
import * as Signal from "../io/Signal.ts"
import type { World } from "../services/World.ts"
import { errorOf } from "./Endings.ts"
import type { Carrier } from "./Leg.ts"
import * as Tunnel from "./Tunnel.ts"

/** A hop that has been added. */
export interface Hop {
  /** `undefined` for a hop made by CREATE_FAST or by a rendezvous. */
  readonly target: HopTarget | undefined
  /** KH, which ESTABLISH_INTRO needs. */
  readonly nonce: Uint8Array | undefined
  readonly cipher: CipherName
  readonly congestionControl: boolean
  readonly tunnel: Tunnel.Tunnel
}

/** How to add a hop. Both are for the hop where streams will end, and are asked for only if it has them. */
export interface HopOptions {
  readonly congestionControl?: boolean | undefined
  /** Counter Galois Onion, which needs congestion control. */
  readonly cgo?: boolean | undefined
}

/** The other end of a rendezvous. With `onRequest` we are the service. */
export interface Rendezvous extends Pick<Tunnel.Options, "sendmeIncrement" | "onRequest"> {
  readonly keyMaterial: Redacted.Redacted<Uint8Array>
  readonly isSingleOnion?: boolean | undefined
}

type Direction = "sent" | "received"

/** What happens on a circuit, from its CREATE to its outcome. */
export type Report =
  /** Each cell, whatever it holds and whether or not it is accepted. */
  | { readonly _tag: "Cell"; readonly direction: Direction; readonly command: CircuitCell["_tag"] }
  /** What a cell holds for streams, onion services or padding. It is good only during the call. */
  | {
      readonly _tag: "Message"
      readonly direction: Direction
      readonly hop: number
      readonly message: RelayMessage
    }
  | { readonly _tag: "HopAdded"; readonly hop: number }
  | { readonly _tag: "Closed"; readonly error: TorError }

type Observer = (report: Report) => void

/** How to create a circuit. */
export interface CreateOptions extends HopOptions {
  /** Hears all that happens, also to a circuit whose first hop fails. */
  readonly observer?: Observer | undefined
}

type OnionMessage = Expectations.OnionMessage

/** No method has a deadline: callers set their own. */
export interface ClientCircuit {
  readonly circuitId: number
  readonly channel: Channel
  readonly hops: ReadonlyArray<Hop>
  /** The streams that end at the last hop. */
  readonly tunnel: () => Tunnel.Tunnel
  /** Interrupting it closes the circuit, because the hop can then be neither used nor undone. */
  readonly extend: (target: HopTarget, options?: HopOptions) => Effect.Effect<void, TorError>
  readonly join: (rendezvous: Rendezvous) => void
  /** Sends a circuit message to a hop, by default the last. */
  readonly send: (message: RelayMessage, hop?: number) => Effect.Effect<void, TorError>
  /** From now, accepts such a message from the hop that is now last. The result waits for it. */
  readonly expect: (command: OnionMessage["_tag"]) => Effect.Effect<OnionMessage, TorError>
  /** The same, for a message that comes again and again. */
  readonly listen: (command: "Introduce2", handler: (message: OnionMessage) => void) => void
  /** Reports all but cells and DATA, from now until the circuit has ended, or the result is called. */
  readonly observe: (observer: Observer) => () => void
  /** The same with those two, which a download pays for. */
  readonly observeAll: (observer: Observer) => () => void
  /** Why the circuit has ended, if it has. */
  readonly failure: () => TorError | undefined
  readonly closed: Effect.Effect<TorError>
  /** `problem` names what the peer did wrong, if that is why. */
  readonly close: (problem?: string) => void
}

type Actions = ReadonlyArray<Circuit.Action>

/** Why the machine refused an event, if it did. */
const refusalIn = ([first]: Actions): string | undefined =>
  first?._tag === "Refuse" ? first.problem : undefined

const offerFor = (
  { rng, suite }: World,
  params: Params,
  target: HopTarget,
  options?: HopOptions,
): Either.Either<Negotiation.Offer, TorError> => {
  const increment = options?.congestionControl ? Flow.wantedIncrement(params) : undefined
  return Either.mapLeft(
    Negotiation.offer(suite, target, increment, rng(32), { cgo: options?.cgo, preferNtorV3: true }),
    ({ message }) => errorOf({ _tag: "Violation", problem: message }, 0),
  )
}

/** Creates a circuit on a link and waits for its first hop. `"fast"` is CREATE_FAST, for directory requests. */
export const create = (
  world: World,
  channel: Channel,
  params: Params,
  first: HopTarget | "fast",
  firstOptions?: CreateOptions,
): Effect.Effect<ClientCircuit, TorError, Scope.Scope> =>
  Effect.gen(function* () {
    const { rng, suite, trace } = world
    const offer =
      first === "fast"
        ? Negotiation.offerFast(suite, rng(20))
        : yield* offerFor(world, params, first, firstOptions)
    const hops: Array<Hop> = []
    const handlers = new Map<OnionMessage["_tag"], (message: OnionMessage) => void>()
    let observers: ReadonlyArray<Observer> = []
    /** Those of them that hear of each cell. */
    let cellObservers: ReadonlyArray<Observer> = []
    const changed = Signal.make()
    let state: Circuit.State = { _tag: "Closed" }
    let expectations = Expectations.start
    let failure: TorError | undefined
    /** The relay whose answer to a handshake is awaited. */
    let adding = first === "fast" ? undefined : first

    const traceState = (now: Circuit.State["_tag"], detail?: string): void =>
      trace?.({
        _tag: "State",
        machine: "circuit",
        id: String(circuitId),
        state: now,
        ...(detail && { detail }),
      })

    const observe = (observer: Observer): (() => void) => {
      observers = [...observers, observer]
      return () => {
        observers = observers.filter((other) => other !== observer)
        cellObservers = cellObservers.filter((other) => other !== observer)
      }
    }

    const observeAll = (observer: Observer): (() => void) => {
      cellObservers = [...cellObservers, observer]
      return observe(observer)
    }

    const reportCell = (direction: Direction, command: CircuitCell["_tag"]): void => {
      for (const observer of cellObservers) observer({ _tag: "Cell", direction, command })
    }

    const report = (direction: Direction, hop: number, message: RelayMessage): void => {
      for (const observer of message._tag === "Data" ? cellObservers : observers)
        observer({ _tag: "Message", direction, hop, message })
    }

    const end = (error: TorError): void => {
      if (failure) return
      failure = error
      state = { _tag: "Closed" }
      for (const observer of observers) observer({ _tag: "Closed", error })
      slot?.release()
      for (const { tunnel } of hops) tunnel.close(error)
      changed.notify()
    }

    const close = (problem?: string): void => void step({ _tag: "Close", problem })

    const send = (hop: number, message: RelayMessage): Actions => {
      if (!failure) report("sent", hop, message)
      world.sent.cells++
      return step({ _tag: "Send", hop, message, rng })
    }

    const carrierTo = (hop: number, maxData: number): Carrier => ({
      circuitId,
      maxData,
      send: (message) => {
        const [action] = send(hop, message)
        if (action?._tag === "Refuse") close(`a message could not be sent (${action.problem})`)
        return action?._tag === "Transmit" ? action.tag : undefined
      },
      violation: close,
      close: () => close(),
      backlog: () => slot?.backlog() ?? 0,
      isBlocked: () => slot?.isBlocked() ?? false,
    })

    const addHop = (
      hop: Pick<Hop, "target" | "nonce" | "cipher">,
      options: Omit<Tunnel.Options, "params">,
    ): void => {
      const maxData = Circuit.maxData(state, hops.length)
      if (maxData === undefined) return
      const tunnel = Tunnel.make(world, carrierTo(hops.length, maxData), { params, ...options })
      hops.push({ ...hop, congestionControl: options.sendmeIncrement !== undefined, tunnel })
      for (const observer of observers) observer({ _tag: "HopAdded", hop: hops.length - 1 })
      changed.notify()
    }

    const stepExpectations = (event: Expectations.Event): void => {
      const [next, actions] = Expectations.step(expectations, event)
      expectations = next
      for (const action of actions) {
        if (action._tag === "Deliver") handlers.get(action.message._tag)!(action.message)
        else close(action.problem)
      }
    }

    const deliver = (hop: number, message: Circuit.Deliverable, digest: SendmeDigest): void => {
      report("received", hop, message)
      if (Tunnel.isForTunnel(message)) hops[hop]!.tunnel.receive(message, digest)
      else stepExpectations({ _tag: "Message", hop, message })
    }

    /** Takes on a transition and performs its actions. */
    const apply = ([next, actions]: Transition<Circuit.State, Circuit.Action>): Actions => {
      if (next._tag !== state._tag && next._tag !== "Closed") traceState(next._tag)
      state = next
      for (const action of actions) {
        switch (action._tag) {
          case "Deliver":
            deliver(action.hop, action.message, action.tag)
            break
          case "Padding":
            report("received", action.hop, action.message)
            break
          case "Transmit":
            reportCell("sent", action.cell._tag)
            slot?.send(action.cell)
            break
          case "HopAdded":
            addHop(
              { target: adding, nonce: action.nonce, cipher: action.cipher },
              { destination: "exit", sendmeIncrement: action.sendmeIncrement },
            )
            break
          case "Closed":
            end(errorOf(action.ending, hops.length))
        }
      }
      return actions
    }
    const step = (event: Circuit.Event): Actions => apply(Circuit.step(state, event))

    const onBatch: OnBatch = (cells) => {
      for (const event of Circuit.decryptBatch(state, cells, world.workspace())) {
        if (failure) return
        reportCell("received", "Relay")
        step(event)
      }
    }

    const outcome = (actions: Actions): Effect.Effect<void, TorError> => {
      const refusal = refusalIn(actions)
      if (refusal) return Effect.fail(new InputError({ message: `That is not possible: ${refusal}.` }))
      return failure ? Effect.fail(failure) : Effect.void
    }
    const until = <A>(result: () => A | undefined): Effect.Effect<A, TorError> =>
      changed.until(() => {
        const value = result()
        return value === undefined ? failure && Effect.fail(failure) : Effect.succeed(value)
      })
    const listen = (command: OnionMessage["_tag"], handler: (message: OnionMessage) => void): void => {
      handlers.set(command, handler)
      stepExpectations({ _tag: "Expect", hop: hops.length - 1, command })
    }

    const slot = yield* Effect.acquireRelease(
      Effect.sync(() =>
        channel.allocate({
          onCell: (cell) => (reportCell("received", cell._tag), step({ _tag: "Cell", cell })),
          batch: () => (Circuit.takesBatch(state) ? onBatch : undefined),
          onDrain: () => hops.forEach(({ tunnel }) => tunnel.resume()),
          onClose: (cause) => end(new CircuitError({ reason: "linkLost", message: cause.message, cause })),
        }),
      ),
      (taken) => Effect.sync(() => (close(), taken?.release())),
    )
    const circuitId = slot?.circuitId ?? 0
    if (firstOptions?.observer) observeAll(firstOptions.observer)
    if (trace)
      observeAll((it) => {
        if (it._tag === "Message") trace({ ...it, circuitId })
        if (it._tag === "Closed") traceState("Closed", it.error.message)
      })
    if (!slot || channel.failure())
      return yield* (
        channel.failure() ??
        new CircuitError({ reason: "limit", message: "The link has no free circuit id." })
      )
    apply(Circuit.start(suite, circuitId, offer, Circuit.earlyBudget(rng)))
    yield* until(() => hops[0])

    return {
      circuitId,
      channel,
      hops,
      tunnel: () => hops.at(-1)!.tunnel,
      extend: (target, options) =>
        Effect.flatMap(
          Effect.suspend(() => offerFor(world, params, target, options)),
          (next) => {
            const index = hops.length
            const actions = step({ _tag: "Extend", linkSpecifiers: forExtending(target), offer: next, rng })
            if (!refusalIn(actions)) adding = target
            return Effect.zipRight(
              outcome(actions),
              Effect.onInterrupt(Effect.asVoid(until(() => hops[index])), () => Effect.sync(close)),
            )
          },
        ),
      join: ({ isSingleOnion, keyMaterial, onRequest, sendmeIncrement }) => {
        const layer = HopLayer.make(suite, keyMaterial, onRequest ? "responder" : "initiator", "onion")
        const refusal = refusalIn(step({ _tag: "Join", layer }))
        if (refusal) return close(refusal)
        addHop(
          { target: undefined, nonce: undefined, cipher: "tor1" },
          { destination: isSingleOnion ? "singleOnion" : "onion", sendmeIncrement, onRequest },
        )
      },
      send: (message, hop) => Effect.suspend(() => outcome(send(hop ?? hops.length - 1, message))),
      expect: (command) => {
        let received: OnionMessage | undefined
        listen(command, (message) => ((received = message), changed.notify()))
        return until(() => received)
      },
      listen,
      observe,
      observeAll,
      failure: () => failure,
      closed: changed.until(() => failure && Effect.succeed(failure)),
      close,
    }
  })
