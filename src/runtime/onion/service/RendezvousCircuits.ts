/** A service's side of each rendezvous: it builds the circuit to the visitor, and keeps it (rend-spec §4.2). */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Scope from "effect/Scope"
import type { Admitted } from "../../../protocol/onion/Introduce2.ts"
import type { Room } from "../../../protocol/onion/pow/IntroQueue.ts"
import * as Rendezvous from "../../../protocol/onion/Rendezvous.ts"
import * as Params from "../../../spec/document/Params.ts"
import type { ClientCircuit } from "../../circuit/ClientCircuit.ts"
import type { Built } from "../../client/Built.ts"
import { inTurn } from "../../io/Turns.ts"
import { keptOnSuccess } from "../../client/Retry.ts"
import { TimeoutError, type TorError } from "../../errors.ts"
import * as Requests from "../circuits/Requests.ts"
import type { Host } from "./Host.ts"
import * as VisitorStreams from "./VisitorStreams.ts"

/**
 * Rendezvous circuits built at once, up to the hop before the point: half of what the client builds,
 * so that a flood leaves room for uploads.
 */
const MAX_BUILDING = 16
const MAX_WAITING = 512

/** Circuits that lack only the rendezvous point. It may never answer, so beyond this the oldest is given up. */
const MAX_EXTENDING = 512

/** At this many circuits to clients, one is closed for each that comes. */
const MAX_CIRCUITS = 4096

/** How long a circuit may be without a stream before it is the first to go. A new one has none yet. */
const GRACE = 30_000

/** Calls `start` when the turn of this effort has come, or never. */
export type Enqueue = (effort: number, start: () => void) => void

/** One try at answering an introduction. */
interface Attempt {
  readonly admitted: Admitted
  readonly sendmeIncrement: number | undefined
  readonly introducedAt: number
  /** How many revocations there had been by then. */
  readonly revocations: number
  /** Of the tries before this one. */
  readonly failures: number
}

export interface RendezvousCircuits {
  /** Starts a rendezvous for an introduction, with the SENDME increment that the descriptor offers. */
  readonly launch: (admitted: Admitted, offeredIncrement: number | undefined) => void
  /** No introduction from before now is answered any more. Open circuits go on. */
  readonly revoke: () => void
  /** How many more could be started without having to wait for a turn. */
  readonly room: () => Room
  /** Clients that have a circuit. */
  readonly count: () => number
}

/** Every try passes through `enqueue`, or visitors whose circuits fail would get turns that others have paid for. */
export const make = (host: Host, enqueue: Enqueue = (_, start) => start()): RendezvousCircuits => {
  const { core, direct, run } = host
  const { monotonic, rng } = core.world
  const streams = VisitorStreams.make(host)
  const building = Effect.unsafeMakeSemaphore(MAX_BUILDING)
  /**
   * The circuits to clients, with when each last had a new stream or data. The one that has been quiet
   * longest comes first.
   */
  const circuits = new Map<Built, number>()
  /** The oldest first. */
  const extending = new Set<ClientCircuit>()
  /** Introductions whose circuit is not built yet, including those that are `extending` or `dialling`. */
  let pending = 0
  let dialling = 0
  let revocations = 0
  /** Those of them that hold a turn or wait for one. */
  const inLine = (): number => pending - extending.size - dialling

  const touch = (circuit: Built): void => {
    if (circuits.delete(circuit)) circuits.set(circuit, monotonic())
  }

  /**
   * One circuit is always closed, or a client with an idle stream on every circuit could shut out all others.
   */
  const makeRoom = (): void => {
    if (circuits.size < MAX_CIRCUITS) return
    const [held, before] = [[...circuits], monotonic() - GRACE]
    const [leaving] = held.find(([circuit, at]) => at <= before && circuit.tunnel().count() === 0) ?? held[0]!
    circuits.delete(leaving)
    leaving.close()
  }

  const isRevoked = (attempt: Attempt): boolean => attempt.revocations < revocations

  const isWanted = (attempt: Attempt): boolean => {
    const params = core.directory.current()?.netDir.params ?? Params.defaults
    return (
      !isRevoked(attempt) && Rendezvous.mayBuild(params, attempt.failures, monotonic() - attempt.introducedAt)
    )
  }

  const reach = (attempt: Attempt) =>
    inTurn(building, (leave): Effect.Effect<Built, TorError, Scope.Scope> => {
      if (!isWanted(attempt))
        return new TimeoutError({ message: "The introduction waited too long for its turn." })
      const { target } = attempt.admitted
      // A single onion service dials the point itself. That has limits of its own, so it needs no turn.
      const dialled = direct?.build(target)
      if (dialled) {
        dialling++
        return Effect.ensuring(
          Effect.zipRight(leave, dialled),
          Effect.sync(() => dialling--),
        )
      }
      let own: ClientCircuit | undefined
      const onLastHop = (circuit: ClientCircuit): Effect.Effect<void> => {
        const [oldest] = extending.add((own = circuit))
        if (extending.size > MAX_EXTENDING && extending.delete(oldest!)) oldest!.close()
        return leave
      }
      return Effect.ensuring(
        keptOnSuccess(core.builder.onion("serviceRendezvous", target, onLastHop)),
        Effect.sync(() => own && extending.delete(own)),
      )
    })

  /** Joins the visitor, and lasts as long as the circuit. */
  const meet = ({ admitted, sendmeIncrement }: Attempt, circuit: Built) =>
    Effect.gen(function* () {
      const { body, keyMaterial } = yield* admitted.answer(rng)
      yield* circuit.send({ _tag: "Rendezvous1", body })
      circuit.join({
        keyMaterial,
        sendmeIncrement,
        isSingleOnion: direct !== undefined,
        onRequest: streams.on(circuit, () => touch(circuit)),
      })
      makeRoom()
      circuits.set(circuit, monotonic())
      yield* Effect.ensuring(
        circuit.closed,
        Effect.sync(() => circuits.delete(circuit)),
      )
    })

  const rendezvous = (attempt: Attempt): Effect.Effect<void> =>
    reach(attempt).pipe(
      Requests.within("The rendezvous point", Rendezvous.LIFETIME),
      Effect.ensuring(Effect.sync(() => pending--)),
      Effect.tapError(({ retryable }) =>
        Effect.sync(() => retryable && submit({ ...attempt, failures: attempt.failures + 1 })),
      ),
      Effect.flatMap((circuit) => (isRevoked(attempt) ? Effect.void : meet(attempt, circuit))),
      Effect.scoped,
      Effect.catchAll(({ message }) => Effect.logDebug(`A rendezvous failed. ${message}`)),
    )

  const start = (attempt: Attempt): void => {
    if (inLine() >= MAX_WAITING || Either.isLeft(attempt.admitted.claim())) return
    pending++
    run(rendezvous(attempt))
  }

  const submit = (attempt: Attempt): void => {
    if (isWanted(attempt)) enqueue(attempt.admitted.effort, () => start(attempt))
  }

  return {
    launch: (admitted, offeredIncrement) => {
      const sendmeIncrement = admitted.congestionControl ? offeredIncrement : undefined
      submit({ admitted, sendmeIncrement, introducedAt: monotonic(), revocations, failures: 0 })
    },
    revoke: () => void revocations++,
    room: () => ({ free: MAX_BUILDING - inLine(), total: MAX_BUILDING }),
    count: () => circuits.size,
  }
}
