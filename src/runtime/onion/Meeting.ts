/** One try by a client to meet a service, through one introduction point (rend-spec §3.2, §4). */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Scope from "effect/Scope"
import { isAcceptableIncrement } from "../../protocol/handshake/Negotiation.ts"
import type { Verdict } from "../../protocol/onion/Approach.ts"
import type * as Descriptors from "../../protocol/onion/Descriptors.ts"
import * as Introduction from "../../protocol/onion/Introduction.ts"
import * as Vanguards from "../../protocol/path/Vanguards.ts"
import type { HopTarget } from "../../protocol/Target.ts"
import { bytesOf } from "../../spec/layout/Wire.ts"
import { COOKIE_LENGTH, EstablishRendezvous, IntroduceAck } from "../../spec/onion/Messages.ts"
import type { Built } from "../client/Builder.ts"
import type { Core } from "../client/Core.ts"
import { keptOnSuccess } from "../client/Retry.ts"
import type { View } from "../directory/Directory.ts"
import { OnionError, type TorError } from "../errors.ts"
import * as Requests from "./Requests.ts"

/** Relays to try as the rendezvous point of one introduction. */
const RENDEZVOUS_POINT_TRIES = 3

/** How long the service has to come to the rendezvous point. It has four hops to build. */
const ARRIVAL_TIMEOUT = 30_000

/** Why a try failed, and what that says of the introduction point. */
export interface Missed {
  readonly error: TorError
  readonly verdict: Verdict
}

const WHAT_FAILED = {
  introductionFailed: "The introduction to the onion service failed",
  introductionTimeout: "The introduction to the onion service timed out",
  rendezvousFailed: "The rendezvous with the onion service failed",
}

const missed = (
  reason: keyof typeof WHAT_FAILED,
  detail: string,
  verdict: Verdict,
  cause?: unknown,
): Missed => ({
  error: new OnionError({ reason, message: `${WHAT_FAILED[reason]}: ${detail}.`, cause }),
  verdict,
})

/** Names the step that an error ended, unless the trouble is on our side. */
const during =
  (step: "introduction" | "rendezvous", note: string = "") =>
  (error: TorError): Missed => {
    if (Requests.isLocal(error) || error._tag === "NoPathError")
      return { error, verdict: error.retryable ? "unclear" : "final" }
    const reason =
      step === "introduction" && error._tag === "TimeoutError"
        ? "introductionTimeout"
        : (`${step}Failed` as const)
    return missed(
      reason,
      error.message.replace(/^./, (first) => first.toLowerCase()).slice(0, -1) + note,
      "unclear",
      error,
    )
  }

const refused = (message: string): Missed => missed("introductionFailed", message, "final")

/** For a failure before INTRODUCE1 that the introduction point need not have caused. */
const excused = (miss: Missed): Missed => (miss.verdict === "final" ? miss : { ...miss, verdict: "excused" })

const reachPoint = ({ builder }: Core, point: HopTarget): Effect.Effect<Built, Missed, Scope.Scope> =>
  Effect.suspend(() => {
    let isAtPoint = false
    const onLastHop = () => Effect.sync(() => void (isAtPoint = true))
    return Effect.mapError(builder.onion("clientIntroduction", point, onLastHop), (error) => {
      const miss = during("introduction")(error)
      const isLate = error._tag === "CircuitError" && error.reason === "timeout"
      return !isAtPoint || isLate || Requests.isLocal(error) ? excused(miss) : miss
    })
  })

const establishRendezvous = ({ builder, world }: Core, { selector }: View) =>
  Effect.gen(function* () {
    const circuit = yield* builder.onion("clientRendezvous", (guard) =>
      Vanguards.rendezvousPoint(selector, world.rng, [guard]),
    )
    const cookie = world.rng(COOKIE_LENGTH)
    const body = bytesOf(EstablishRendezvous, { cookie })
    yield* Requests.ask(circuit, { _tag: "EstablishRendezvous", body }, "RendezvousEstablished")
    return { circuit, cookie, rendezvousPoint: Introduction.name(circuit.hops.at(-1)!.target!) }
  }).pipe(
    keptOnSuccess,
    Effect.retry({
      times: RENDEZVOUS_POINT_TRIES - 1,
      while: (error) => error.retryable && !Requests.isLocal(error),
    }),
  )

/** Gives a circuit whose last hop is the service. */
export const meet = (
  core: Core,
  view: View,
  descriptor: Descriptors.Opened,
  point: Descriptors.IntroductionPoint,
): Effect.Effect<Built, Missed, Scope.Scope> =>
  Effect.gen(function* () {
    const { rng, suite } = core.world
    const target = yield* Either.mapLeft(Introduction.targetOf(point, view.netDir), ({ message }) =>
      refused(message),
    )
    const [{ circuit, ...place }, introduction] = yield* Effect.zip(
      Effect.mapError(establishRendezvous(core, view), (error) => excused(during("rendezvous")(error))),
      reachPoint(core, target),
      { concurrent: true },
    )

    const [ours, theirs] = [Requests.ownIncrement(core, view.netDir.params), descriptor.sendmeIncrement]
    const congestionControl =
      ours !== undefined && theirs !== undefined && isAcceptableIncrement(theirs, ours)
    const { finish, request } = yield* Either.mapLeft(
      Introduction.begin(
        suite,
        rng,
        { ...point, subcredential: descriptor.subcredential },
        { ...place, congestionControl },
      ),
      ({ message }) => refused(message),
    )
    // The service may arrive before the acknowledgement does.
    const arrival = circuit.expect("Rendezvous2")
    const ack = yield* Requests.ask(introduction, { _tag: "Introduce1", body: request }, "IntroduceAck").pipe(
      Effect.mapError(during("introduction")),
    )
    introduction.close()
    const { status } = yield* Either.mapLeft(IntroduceAck.decode(ack), ({ message }) => refused(message))
    if (status !== "SUCCESS")
      return yield* Effect.fail(
        refused(`its introduction point answered ${status}, so the service may be offline`),
      )

    const note =
      descriptor.suggestedEffort > 0 ? "; it asks for proof of work, which this client does not do" : ""
    const { body } = yield* arrival.pipe(
      Requests.within("The service", ARRIVAL_TIMEOUT),
      Effect.mapError(during("rendezvous", note)),
    )
    const { keyMaterial } = yield* Either.mapLeft(finish(body), ({ message }) =>
      missed("rendezvousFailed", message, "unclear"),
    )
    circuit.join({ keyMaterial, sendmeIncrement: congestionControl ? theirs : undefined })
    return circuit
  }).pipe(keptOnSuccess)
