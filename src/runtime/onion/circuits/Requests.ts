/** Single requests to HSDirs, introduction points and rendezvous points, each with its deadline. */
import * as Effect from "effect/Effect"
import type { OnionMessage } from "../../../protocol/circuit/Expectations.ts"
import * as Descriptors from "../../../protocol/onion/Descriptors.ts"
import { ANSWER_TIMEOUT } from "../../../protocol/onion/Rendezvous.ts"
import * as Flow from "../../../protocol/stream/Flow.ts"
import type { HopTarget } from "../../../protocol/Target.ts"
import type { Params } from "../../../spec/document/Params.ts"
import type { MessageOf } from "../../../spec/RelayMessage.ts"
import * as Deadline from "../../channel/Deadline.ts"
import type { ClientCircuit } from "../../circuit/ClientCircuit.ts"
import type { Core } from "../../client/Core.ts"
import * as DirectoryHttp from "../../directory/DirectoryHttp.ts"
import { TimeoutError, type TorError } from "../../errors.ts"
import * as KeptCircuits from "./KeptCircuits.ts"
import * as Paths from "./Paths.ts"

/**
 * Uploads share the service's connection, and 16 of the largest take 40 s at 20 kB/s. Nobody waits for the
 * last.
 */
const UPLOAD_TIMEOUT = 120_000

/** An HSDir's answer to an upload is one line. */
const MAX_RECEIPT = 4096

/** `who` is as in "The HSDir". */
const late = (who: string, duration: number) => (): TimeoutError =>
  new TimeoutError({ message: `${who} did not answer within ${duration / 1000} s.` })

/** Gives an effect a deadline. */
export const within =
  (who: string, duration: number) =>
  <A, E, R>(effect: Effect.Effect<A, E, R>): Effect.Effect<A, E | TimeoutError, R> =>
    Effect.timeoutFail(effect, { duration, onTimeout: late(who, duration) })

/** A deadline for an answer on a circuit. Pauses and queues of our own link do not count. */
export const answered = (
  { world }: Core,
  { channel }: ClientCircuit,
  who: string,
  duration: number,
): ReturnType<typeof within> => Deadline.within(world, channel, duration, late(who, duration))

/** Sends a message to the last hop, and gives the body of its answer. `onSent` runs between the two. */
export const ask = (
  core: Core,
  circuit: ClientCircuit,
  message: MessageOf<"EstablishIntro" | "EstablishRendezvous" | "Introduce1">,
  answer: OnionMessage["_tag"],
  timeout: number = ANSWER_TIMEOUT,
  onSent: Effect.Effect<unknown> = Effect.void,
): Effect.Effect<Uint8Array, TorError> =>
  Effect.suspend(() => {
    const expected = circuit.expect(answer)
    return circuit.send(message).pipe(Effect.zipRight(onSent), Effect.zipRight(expected))
  }).pipe(
    Effect.map(({ body }) => body),
    answered(core, circuit, "The relay", timeout),
  )

/** On a circuit that serves nothing else (rend-spec §2.2.6). */
const askDirectory = (
  core: Core,
  purpose: "clientDirectory" | "serviceDirectory",
  keeper: KeptCircuits.Keeper,
  directory: HopTarget,
  patience: number,
  request: DirectoryHttp.Request,
): Effect.Effect<DirectoryHttp.Response, TorError> =>
  Effect.gen(function* () {
    const { circuit, keep } = yield* Effect.mapError(
      keeper(Paths.reach(core, purpose, directory)),
      ({ error }) => error,
    )
    const { connection } = yield* circuit.tunnel().open({ _tag: "BeginDir" })
    const [host] = directory.endpoints
    const pace = { patience, allowance: request.limit }
    const response = yield* DirectoryHttp.exchange(connection, { ...request, host, pace, anonymous: true })
    keep()
    return response
  }).pipe(Effect.scoped)

/** Asks an HSDir for the descriptor of a blinded key. */
export const download = (
  core: Core,
  keeper: KeptCircuits.Keeper,
  directory: HopTarget,
  blindedKey: Uint8Array,
  params: Params,
): Effect.Effect<DirectoryHttp.Response, TorError> =>
  askDirectory(core, "clientDirectory", keeper, directory, ANSWER_TIMEOUT, {
    path: Descriptors.fetchPath(blindedKey),
    limit: params.HSV3MaxDescriptorSize,
  })

/** Offers an HSDir a descriptor. */
export const upload = (
  core: Core,
  directory: HopTarget,
  body: Uint8Array,
): Effect.Effect<DirectoryHttp.Response, TorError> =>
  askDirectory(core, "serviceDirectory", KeptCircuits.never, directory, UPLOAD_TIMEOUT, {
    method: "POST",
    path: Descriptors.PUBLISH_PATH,
    body,
    limit: MAX_RECEIPT,
  })

/** The SENDME increment that this end wants between client and service; `undefined` for fixed windows. */
export const ownIncrement = ({ settings }: Core, params: Params): number | undefined =>
  settings.congestionControl ? Flow.wantedIncrement(params) : undefined
