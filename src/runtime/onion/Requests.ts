/** Single requests to HSDirs, introduction points and rendezvous points, each with its deadline. */
import * as Effect from "effect/Effect"
import * as Descriptors from "../../protocol/onion/Descriptors.ts"
import * as Flow from "../../protocol/stream/Flow.ts"
import type { HopTarget } from "../../protocol/Target.ts"
import type { Params } from "../../spec/document/Params.ts"
import type { MessageOf } from "../../spec/RelayMessage.ts"
import type { ClientCircuit, Control } from "../circuit/ClientCircuit.ts"
import type { Core } from "../client/Core.ts"
import * as DirectoryHttp from "../directory/DirectoryHttp.ts"
import { TimeoutError, type TorError } from "../errors.ts"

/** How long a relay has to answer on a circuit that stands. There are others to ask. */
const ANSWER_TIMEOUT = 15_000

/** An HSDir's answer to an upload is one line. */
const MAX_RECEIPT = 4096

/** Gives an effect a deadline. `who` is as in "The HSDir". */
export const within =
  (who: string, duration: number = ANSWER_TIMEOUT) =>
  <A, E, R>(effect: Effect.Effect<A, E, R>): Effect.Effect<A, E | TimeoutError, R> =>
    Effect.timeoutFail(effect, {
      duration,
      onTimeout: () => new TimeoutError({ message: `${who} did not answer within ${duration / 1000} s.` }),
    })

/** Sends a message to the last hop, and gives the body of its answer. */
export const ask = (
  circuit: ClientCircuit,
  message: MessageOf<"EstablishIntro" | "EstablishRendezvous" | "Introduce1">,
  answer: Control["_tag"],
): Effect.Effect<Uint8Array, TorError> =>
  Effect.suspend(() => {
    const answered = circuit.expect(answer)
    return Effect.zipRight(circuit.send(message), answered)
  }).pipe(
    Effect.map(({ body }) => body),
    within("The relay"),
  )

/** On a circuit that serves nothing else (rend-spec §2.2.6). */
const askDirectory = (
  { builder }: Core,
  purpose: "clientDirectory" | "serviceDirectory",
  directory: HopTarget,
  request: DirectoryHttp.Request,
): Effect.Effect<DirectoryHttp.Response, TorError> =>
  Effect.gen(function* () {
    const circuit = yield* builder.onion(purpose, directory)
    const { connection } = yield* circuit.streams().open({ _tag: "BeginDir" })
    const [host] = directory.endpoints
    return yield* DirectoryHttp.exchange(connection, { ...request, host, anonymous: true }).pipe(
      // An upload needs more round trips when the circuit is slow, and nobody waits for it.
      within("The HSDir", request.body ? 2 * ANSWER_TIMEOUT : ANSWER_TIMEOUT),
    )
  }).pipe(Effect.scoped)

/** Asks an HSDir for the descriptor of a blinded key. */
export const download = (
  core: Core,
  directory: HopTarget,
  blindedKey: Uint8Array,
  params: Params,
): Effect.Effect<DirectoryHttp.Response, TorError> =>
  askDirectory(core, "clientDirectory", directory, {
    path: Descriptors.fetchPath(blindedKey),
    limit: params.HSV3MaxDescriptorSize,
  })

/** Offers an HSDir a descriptor. */
export const upload = (
  core: Core,
  directory: HopTarget,
  body: Uint8Array,
): Effect.Effect<DirectoryHttp.Response, TorError> =>
  askDirectory(core, "serviceDirectory", directory, {
    method: "POST",
    path: Descriptors.PUBLISH_PATH,
    body,
    limit: MAX_RECEIPT,
  })

/** The SENDME increment that this end wants between client and service; `undefined` for fixed windows. */
export const ownIncrement = ({ settings }: Core, params: Params): number | undefined =>
  settings.congestionControl ? Flow.wantedIncrement(params) : undefined

/** Whether an error arose before the guard, and so says nothing of the relay that a circuit was meant for. */
export const isLocal = (error: TorError): boolean =>
  error._tag === "CircuitError"
    ? error.reason === "linkLost" || error.reason === "limit"
    : error._tag === "LinkError" || error._tag === "DirectoryError" || error.origin === "local"
