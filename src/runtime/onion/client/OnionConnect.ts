/**
 * Connects a client to a service: it fetches descriptors and sends introductions, in the order that
 * `ClientAttempts` gives.
 */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Scope from "effect/Scope"
import type * as X25519 from "../../../protocol/crypto/X25519.ts"
import * as Blinding from "../../../protocol/onion/Blinding.ts"
import * as ClientAttempts from "../../../protocol/onion/ClientAttempts.ts"
import * as Descriptors from "../../../protocol/onion/Descriptors.ts"
import * as Layers from "../../../protocol/onion/Layers.ts"
import * as Period from "../../../protocol/onion/Period.ts"
import * as Ring from "../../../protocol/onion/Ring.ts"
import * as NetDir from "../../../protocol/path/NetDir.ts"
import type { Hop } from "../../../protocol/path/Relay.ts"
import * as Bytes from "../../../spec/Bytes.ts"
import type { Built } from "../../client/Built.ts"
import type { Core } from "../../client/Core.ts"
import { keptOnSuccess } from "../../client/Retry.ts"
import type { View } from "../../directory/Directory.ts"
import { DirectoryError, OnionError, type OnionFailure, type TorError } from "../../errors.ts"
import * as Requests from "../circuits/Requests.ts"
import type { Rings } from "../circuits/Rings.ts"
import type { Keeper } from "../circuits/KeptCircuits.ts"
import type { PowClient } from "./PowClient.ts"
import type { Failed } from "./RendezvousAttempt.ts"
import * as RendezvousAttempts from "./RendezvousAttempts.ts"

/** What is known of one service. `reach` keeps it up to date. */
export interface KnownService {
  readonly identity: Uint8Array
  readonly clientKey: X25519.KeyPair | undefined
  readonly pow: PowClient
  descriptor: ClientAttempts.Fetched | undefined
  /** Of the failures in the latest `reach`, the one that got furthest. */
  failure: TorError | undefined
}

/** Before the first visit. */
export const unknown = (
  identity: Uint8Array,
  clientKey: X25519.KeyPair | undefined,
  pow: PowClient,
): KnownService => ({
  identity,
  clientKey,
  pow,
  descriptor: undefined,
  failure: undefined,
})

const STAGES: ReadonlyArray<OnionFailure> = [
  "notFound",
  "invalidDescriptor",
  "introductionTimeout",
  "introductionFailed",
  "rendezvousFailed",
]

const stageOf = (error: TorError | undefined): number =>
  error?._tag === "OnionError" ? STAGES.indexOf(error.reason) : -1

const notFound = (): OnionError =>
  new OnionError({
    reason: "notFound",
    message: "No HSDir has the onion service's descriptor: the service is offline, or the address is wrong.",
  })

const noWorkingPoint = ({ introductionPoints }: Descriptors.Content): OnionError =>
  new OnionError({
    reason: "introductionFailed",
    message:
      introductionPoints.length === 0
        ? "The onion service has no introduction point at present."
        : "The onion service's introduction points have just failed, so it may be offline.",
  })

const reachWith = (
  core: Core,
  view: View,
  rings: Rings,
  known: KnownService,
  keeper: Keeper,
): Effect.Effect<Built, TorError, Scope.Scope> =>
  Effect.gen(function* () {
    const { now, rng, suite } = core.world
    known.failure = undefined
    known.pow.begin()
    const { params } = view.netDir
    const period = Period.of(suite, view.netDir).current
    const blinded = Blinding.blind(suite, known.identity, period)
    const { blindedKey } = blinded
    let attempts = ClientAttempts.start(
      Ring.responsible(suite, yield* rings(view.netDir, period), blindedKey, params, "fetch"),
      known.descriptor && ClientAttempts.isFresh(known.descriptor, blindedKey, now())
        ? known.descriptor
        : undefined,
      now(),
    )

    const read = (body: Uint8Array): Either.Either<Descriptors.Opened | undefined, Layers.Unreadable> =>
      Either.flatMap(
        Either.mapLeft(Descriptors.verify(suite, body, now(), params), Layers.invalid),
        (verified) => {
          const held = attempts.descriptor
          return Bytes.equal(verified.blindedKey, blindedKey) && !Descriptors.supersedes(verified, held)
            ? Either.right(verified.revision === held?.revision ? held : undefined)
            : Descriptors.open(suite, verified, blinded, now(), known.clientKey)
        },
      )

    const fetch = (directory: Hop): Effect.Effect<undefined, Failed> =>
      Effect.gen(function* () {
        const { body, status } = yield* Requests.download(core, keeper, directory, blindedKey, params)
        if (status === 404) return yield* notFound()
        if (status !== 200)
          return yield* new DirectoryError({ message: `The HSDir answered ${status}.`, retryable: true })
        const opened = yield* Either.mapLeft(read(body), (unreadable) => new OnionError(unreadable))
        if (opened) attempts = ClientAttempts.found(attempts, opened, now())
        known.descriptor = attempts.descriptor
        return opened?.introductionPoints.length === 0 ? yield* noWorkingPoint(opened) : undefined
      }).pipe(
        Effect.mapError((error) => ({
          error,
          verdict: error._tag === "OnionError" || !error.retryable ? "final" : "unclear",
        })),
      )

    const rendezvous = RendezvousAttempts.make({ core, view, keeper, pow: known.pow })
    const tryInTurn = Effect.gen(function* () {
      for (let attempt; (attempt = ClientAttempts.next(attempts, rng));) {
        const failed = yield* Effect.merge(
          attempt._tag === "Fetch"
            ? fetch(attempt.directory)
            : rendezvous.attempt(attempt.descriptor, attempt.point),
        )
        attempts = ClientAttempts.made(attempts, attempt, failed?.verdict ?? "final")
        if (!failed) continue
        const { error } = failed
        // No other HSDir or introduction point can mend a missing key, or a guard that cannot be reached.
        if (error.origin === "local" || error._tag === "LinkError") return yield* Effect.fail(error)
        if (stageOf(error) >= stageOf(known.failure)) known.failure = error
        // A service that does not come to the rendezvous may only be busy.
        if (error._tag === "OnionError" && error.reason !== "rendezvousFailed") {
          attempts = ClientAttempts.blame(attempts, attempt, now())
          known.descriptor = attempts.descriptor
        }
      }
      yield* rendezvous.allFailed
      return yield* Effect.fail(
        known.failure ?? (attempts.descriptor ? noWorkingPoint(attempts.descriptor) : notFound()),
      )
    })
    const circuit = yield* Effect.raceFirst(rendezvous.first, tryInTurn)
    known.failure = undefined
    return circuit
  })

/** Gives a circuit to the service. The caller sets the deadline. */
export const reach = (
  core: Core,
  rings: Rings,
  known: KnownService,
  keeper: Keeper,
): Effect.Effect<Built, TorError, Scope.Scope> =>
  Effect.flatMap(core.directory.live, (view) =>
    Effect.catchAll(keptOnSuccess(reachWith(core, view, rings, known, keeper)), (error) =>
      // The ring lacks the HSDirs whose microdescriptors are still on their way.
      known.descriptor || error.origin === "local" || NetDir.missing(view.netDir).length === 0
        ? Effect.fail(error)
        : Effect.flatMap(core.directory.complete, (whole) =>
            whole === view ? Effect.fail(error) : reachWith(core, whole, rings, known, keeper),
          ),
    ),
  )
