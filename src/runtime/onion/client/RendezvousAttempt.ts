/**
 * One attempt by a client to reach a service, through one introduction point (rend-spec §3.2, §4). It sends
 * ESTABLISH_RENDEZVOUS on one circuit and INTRODUCE1 on another, and waits for INTRODUCE_ACK and RENDEZVOUS2.
 */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Scope from "effect/Scope"
import { isAcceptableIncrement } from "../../../protocol/handshake/Negotiation.ts"
import type { Verdict } from "../../../protocol/onion/ClientAttempts.ts"
import type * as Descriptors from "../../../protocol/onion/Descriptors.ts"
import * as Introduction from "../../../protocol/onion/Introduction.ts"
import * as Rendezvous from "../../../protocol/onion/Rendezvous.ts"
import * as CircuitSetup from "../../../protocol/padding/CircuitSetup.ts"
import * as ClientPadding from "../../../protocol/padding/ClientPadding.ts"
import type { HopTarget } from "../../../protocol/Target.ts"
import { bytesOf } from "../../../spec/layout/Wire.ts"
import { COOKIE_LENGTH, EstablishRendezvous, IntroduceAck } from "../../../spec/onion/Messages.ts"
import * as Padding from "../../circuit/Padding.ts"
import type { Built } from "../../client/Built.ts"
import type { Core } from "../../client/Core.ts"
import { keptOnSuccess } from "../../client/Retry.ts"
import type { View } from "../../directory/Directory.ts"
import { OnionError, type TorError } from "../../errors.ts"
import * as Paths from "../circuits/Paths.ts"
import * as Requests from "../circuits/Requests.ts"
import type { Keepable, Keeper } from "../circuits/KeptCircuits.ts"
import type { PowClient } from "./PowClient.ts"

/** What the attempts at one service share. */
export interface Visit {
  readonly core: Core
  readonly view: View
  readonly keeper: Keeper
  readonly pow: PowClient
}

/** Why an attempt failed, and what that says of the introduction point. */
export interface Failed {
  readonly error: TorError
  readonly verdict: Verdict
}

const WHAT_FAILED = {
  introductionFailed: "The introduction to the onion service failed",
  introductionTimeout: "The introduction to the onion service timed out",
  rendezvousFailed: "The rendezvous with the onion service failed",
}

const failed = (
  reason: keyof typeof WHAT_FAILED,
  detail: string,
  verdict: Verdict,
  cause?: unknown,
): Failed => ({
  error: new OnionError({ reason, message: `${WHAT_FAILED[reason]}: ${detail}.`, cause }),
  verdict,
})

/** Names the step that an error ended, unless the trouble is on our side. */
const during =
  (step: "introduction" | "rendezvous") =>
  (error: TorError): Failed => {
    if (Paths.isLocal(error) || error._tag === "NoPathError")
      return { error, verdict: error.retryable ? "unclear" : "final" }
    const reason =
      step === "introduction" && error._tag === "TimeoutError"
        ? "introductionTimeout"
        : (`${step}Failed` as const)
    return failed(
      reason,
      error.message.replace(/^./, (first) => first.toLowerCase()).slice(0, -1),
      "unclear",
      error,
    )
  }

const refused = (message: string): Failed => failed("introductionFailed", message, "final")

/** For a failure before INTRODUCE1 that the introduction point need not have caused. */
const excused = (failure: Failed): Failed =>
  failure.verdict === "final" ? failure : { ...failure, verdict: "excused" }

const reachPoint = (core: Core, point: HopTarget): Effect.Effect<Built, Failed, Scope.Scope> =>
  Effect.mapError(Paths.reach(core, "clientIntroduction", point), ({ error, wasAsked }) => {
    const failure = during("introduction")(error)
    const isLate = error._tag === "CircuitError" && error.reason === "timeout"
    return !wasAsked || isLate || Paths.isLocal(error) ? excused(failure) : failure
  })

const pad = (
  { directory, settings, world }: Core,
  view: View,
  circuit: Built,
  pair: CircuitSetup.Pair,
): Effect.Effect<Padding.Padding, never, Scope.Scope> => {
  const params = () => (directory.current() ?? view).netDir.params
  return ClientPadding.isWanted(settings.padding, params(), circuit.hops[CircuitSetup.HOP]?.target)
    ? Padding.start(world, circuit, params, pair)
    : Effect.succeed(Padding.none)
}

const establishRendezvous = (core: Core, view: View, timeout: number) =>
  Effect.gen(function* () {
    const { builder, world } = core
    const circuit = yield* builder.onion("clientRendezvous")
    const cookie = world.rng(COOKIE_LENGTH)
    const body = bytesOf(EstablishRendezvous, { cookie })
    yield* Requests.ask(
      core,
      circuit,
      { _tag: "EstablishRendezvous", body },
      "RendezvousEstablished",
      timeout,
    )
    yield* pad(core, view, circuit, CircuitSetup.rendezvous)
    return { circuit, cookie, rendezvousPoint: Introduction.name(circuit.hops.at(-1)!.target!) }
  }).pipe(keptOnSuccess, Effect.retry({ times: Paths.MAX_TRIES - 1, while: Paths.isWorthAnother }))

/** Sends INTRODUCE1, and succeeds if the introduction point has passed it on. */
const introduce = (
  core: Core,
  view: View,
  { circuit, keep }: Keepable,
  body: Uint8Array,
  timeout: number,
): Effect.Effect<void, Failed> =>
  Effect.gen(function* () {
    const scope = yield* Effect.scope
    let padding = Padding.none
    const onSent = Effect.suspend(() => pad(core, view, circuit, CircuitSetup.introduction)).pipe(
      Effect.map((started) => (padding = started)),
      Scope.extend(scope),
    )
    const ack = yield* Effect.mapError(
      Requests.ask(core, circuit, { _tag: "Introduce1", body }, "IntroduceAck", timeout, onSent),
      during("introduction"),
    )
    const { status } = yield* Either.mapLeft(IntroduceAck.decode(ack), ({ message }) => refused(message))
    if (status !== "SUCCESS") {
      yield* padding.stop
      return yield* Effect.fail(
        refused(`its introduction point answered ${status}, so the service may be offline`),
      )
    }
    // As in C tor, the circuit is kept only if the acknowledgement has come before the second hop's STOP.
    if (padding.isRunning()) keep()
    else circuit.close()
  }).pipe(Effect.scoped)

const proofOfWorkNote = ({ suggestedEffort }: Descriptors.Opened): string =>
  suggestedEffort > 0 ? "; it is under load, and a higher powEffort may help" : ""

/**
 * The failure for a service that was sent an introduction, and has not come to the rendezvous point yet. It
 * may only be busy.
 */
export const overdue = (descriptor: Descriptors.Opened): Failed =>
  failed("rendezvousFailed", `the service did not come${proofOfWorkNote(descriptor)}`, "excused")

/**
 * Gives a circuit whose last hop is the service. `onIntroduced` runs once the introduction point has
 * acknowledged INTRODUCE1.
 */
export const run = (
  { core, keeper, pow, view }: Visit,
  descriptor: Descriptors.Opened,
  point: Descriptors.IntroductionPoint,
  onIntroduced: Effect.Effect<unknown>,
): Effect.Effect<Built, Failed, Scope.Scope> =>
  Effect.gen(function* () {
    const { rng, suite } = core.world
    const target = yield* Either.mapLeft(Introduction.targetOf(point, view.netDir), ({ message }) =>
      refused(message),
    )
    const timeout = Rendezvous.answerTimeout(core.builder.learnedTimeout(view))
    // The introduction has the first choice of stems, since any suits a rendezvous.
    const circuits = Effect.zip(
      keeper(reachPoint(core, target)),
      Effect.mapError(establishRendezvous(core, view, timeout), (error) =>
        excused(during("rendezvous")(error)),
      ),
      { concurrent: true },
    )
    const [[introduction, { circuit, ...place }], solution] = yield* pow.alongside(descriptor, circuits)

    const [ours, theirs] = [Requests.ownIncrement(core, view.netDir.params), descriptor.sendmeIncrement]
    const congestionControl =
      ours !== undefined && theirs !== undefined && isAcceptableIncrement(theirs, ours)
    const { finish, request } = yield* Either.mapLeft(
      Introduction.begin(
        suite,
        rng,
        { ...point, subcredential: descriptor.subcredential },
        { ...place, congestionControl, pow: solution },
      ),
      ({ message }) => refused(message),
    )
    // The service may arrive before the acknowledgement does.
    const arrival = circuit.expect("Rendezvous2")
    yield* introduce(core, view, introduction, request, timeout)

    yield* onIntroduced
    const { body } = yield* arrival.pipe(
      Effect.mapError(during("rendezvous")),
      Effect.timeoutFail({ duration: Rendezvous.LIFETIME, onTimeout: () => overdue(descriptor) }),
    )
    const { keyMaterial } = yield* Either.mapLeft(finish(body), ({ message }) =>
      failed("rendezvousFailed", message, "unclear"),
    )
    const sendmeIncrement = congestionControl ? theirs : undefined
    circuit.join({ keyMaterial, sendmeIncrement, isSingleOnion: descriptor.singleOnion })
    return circuit
  }).pipe(keptOnSuccess)
