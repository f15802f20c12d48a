/**
 * Which handshake a hop gets, and what is negotiated in it (tor-spec §5.1; proposal 324 §10). A client that
 * wants congestion control asks for it inside ntor-v3. It accepts only a SENDME increment close to the
 * consensus's, so that a relay cannot choose how often the client must acknowledge its cells.
 *
 * Counter Galois Onion is asked for there too (proposals 346 and 359). The relay cannot decline it, only
 * refuse the circuit, so nobody can talk a client down to the old cipher.
 */
import * as Either from "effect/Either"
import * as Bytes from "../../spec/Bytes.ts"
import type { CellOf } from "../../spec/Cell.ts"
import { type CircuitExtension, CircuitExtensions } from "../../spec/Handshake.ts"
import { bytesOf } from "../../spec/layout/Wire.ts"
import type { Suite } from "../crypto/Suite.ts"
import type * as X25519 from "../crypto/X25519.ts"
import { decoded, ensure, reject, type Rejection } from "../Rejection.ts"
import type { CipherName } from "../relay-crypto/RelayCipher.ts"
import type { HopTarget, Identity } from "../Target.ts"
import * as CreateFast from "./CreateFast.ts"
import type { Agreed, Answered, Begun } from "./Exchange.ts"
import * as Ntor from "./Ntor.ts"
import * as NtorV3 from "./NtorV3.ts"

const verification = Bytes.fromUtf8("circuit extend")

/** Relay=6, as a subprotocol request names it. */
const CGO = { protocol: 2, version: 6 } as const

/** A hop's keys, and its SENDME increment if it has congestion control. */
export interface Negotiated extends Agreed {
  /** The relay cipher that the keys are for. If unset, the original. */
  readonly cipher?: CipherName | undefined
  readonly sendmeIncrement?: number | undefined
}

/** A handshake of any kind that the client has begun. */
export interface Offer extends Begun<Negotiated> {
  readonly kind: "FAST" | "NTOR" | "NTOR_V3"
}

/** CREATE_FAST, from 20 random bytes. */
export const offerFast = (suite: Suite, random: Uint8Array): Offer => ({
  kind: "FAST",
  ...CreateFast.begin(suite, random),
})

/** Whether a peer's SENDME increment is close enough to the consensus's. */
export const isAcceptableIncrement = (theirs: number, ours: number): boolean =>
  theirs > 0 && Math.abs(theirs - ours) <= 1

/** What a client asks of a hop inside ntor-v3. */
interface Request {
  /** The consensus's SENDME increment, if it asks for congestion control. */
  readonly increment: number | undefined
  readonly cipher: CipherName
}

const extensionsOf = ({ cipher, increment }: Request): ReadonlyArray<CircuitExtension> => [
  ...(increment === undefined ? [] : [{ _tag: "CongestionControlRequest" } as const]),
  ...(cipher === "cgo" ? [{ _tag: "SubprotocolRequest", requests: [CGO] } as const] : []),
]

/** The increment that the relay has granted. */
const readAnswer = (
  message: Uint8Array,
  { cipher, increment }: Request,
): Either.Either<number | undefined, Rejection> =>
  Either.gen(function* () {
    const extensions = yield* decoded(CircuitExtensions.decode(message))
    const granted = extensions.find(
      (extension) => extension._tag === "CongestionControlReply",
    )?.sendmeIncrement
    if (granted === undefined)
      return cipher === "cgo"
        ? yield* reject("the relay took Counter Galois Onion without congestion control")
        : undefined
    if (increment === undefined) return yield* reject("the relay granted congestion control unasked")
    yield* ensure(
      isAcceptableIncrement(granted, increment),
      `the relay wants a SENDME increment of ${granted}, not ${increment}`,
    )
    return granted
  })

/** What an offer may hold beyond congestion control. C tor's client has both on. */
export interface OfferOptions {
  /** Asks for Counter Galois Onion along with congestion control, where the relay has it. */
  readonly cgo?: boolean | undefined
  /** Uses ntor-v3 with each relay that has Counter Galois Onion, even with nothing to ask of it. */
  readonly preferNtorV3?: boolean | undefined
}

/**
 * A hop's handshake, from 32 random bytes. With `asked`, the consensus's SENDME increment, it asks for
 * congestion control where the relay has it. With nothing to ask, it is ntor unless `options` say otherwise.
 */
export const offer = (
  suite: Suite,
  target: HopTarget,
  asked: number | undefined,
  random: Uint8Array,
  options: OfferOptions = {},
): Either.Either<Offer, Rejection> => {
  const { ed25519Identity, ntorKey } = target
  const has = (version: number): boolean =>
    target.supports("FlowCtrl", 2) && target.supports("Relay", version)
  // Relay=4 is ntor-v3, 5 the subprotocol request and 6 the cipher. FlowCtrl=2 is congestion control.
  const hasCgo = has(5) && has(CGO.version)
  const increment = has(4) ? asked : undefined
  if (!ed25519Identity || (increment === undefined && !(hasCgo && options.preferNtorV3)))
    return Either.right({ kind: "NTOR", ...Ntor.begin(suite, target, random) })
  const cipher = increment !== undefined && hasCgo && options.cgo ? "cgo" : "tor1"
  const request: Request = { increment, cipher }
  const message = bytesOf(CircuitExtensions, extensionsOf(request))
  return Either.map(
    NtorV3.begin(suite, { ed25519Identity, ntorKey }, { message, verification }, random, cipher),
    (begun) => ({
      kind: "NTOR_V3",
      request: begun.request,
      finish: (reply) =>
        Either.flatMap(begun.finish(reply), ({ keyMaterial, message }) =>
          Either.map(readAnswer(message, request), (sendmeIncrement) => ({
            keyMaterial,
            cipher,
            sendmeIncrement,
          })),
        ),
    }),
  )
}

/** What a relay answers handshakes with. */
export interface Answerer extends Identity {
  /** The current key, and any earlier one that is still accepted. */
  readonly ntorKeys: ReadonlyArray<X25519.KeyPair>
  /** The consensus's increment; `undefined` declines congestion control. */
  readonly sendmeIncrement: number | undefined
  /** Whether it speaks Counter Galois Onion. If not, it refuses a client that asks for it. */
  readonly cgo?: boolean | undefined
}

/** A subprotocol request is a demand: a relay that cannot meet all of it must refuse the circuit. */
const cipherFor = (
  own: Answerer,
  extensions: ReadonlyArray<CircuitExtension>,
  hasCongestionControl: boolean,
): Either.Either<CipherName, Rejection> => {
  const requests = extensions.find((extension) => extension._tag === "SubprotocolRequest")?.requests ?? []
  if (requests.length === 0) return Either.right("tor1")
  if (
    !own.cgo ||
    requests.some(({ protocol, version }) => protocol !== CGO.protocol || version !== CGO.version)
  )
    return reject("the client asks for a subprotocol that is not supported")
  // Its cell format has no SENDME for a stream.
  return hasCongestionControl ? Either.right("cgo") : reject("Counter Galois Onion needs congestion control")
}

/** The relay's side of any handshake, from 32 random bytes. TAP is refused. */
export const answer = (
  suite: Suite,
  own: Answerer,
  cell: CellOf<"CreateFast" | "Create2">,
  random: Uint8Array,
): Either.Either<Answered & Negotiated, Rejection> => {
  if (cell._tag === "CreateFast")
    return Either.right(CreateFast.answer(suite, cell.handshake, random.subarray(0, 20)))
  if (cell.handshakeType === "NTOR") return Ntor.answer(suite, own, cell.handshake, random)
  if (cell.handshakeType !== "NTOR_V3") return reject(`handshake ${cell.handshakeType} is not supported`)
  return Either.gen(function* () {
    const opened = yield* NtorV3.open(suite, own, verification, cell.handshake)
    const extensions = yield* decoded(CircuitExtensions.decode(opened.message))
    const sendmeIncrement = extensions.some(({ _tag }) => _tag === "CongestionControlRequest")
      ? own.sendmeIncrement
      : undefined
    const cipher = yield* cipherFor(own, extensions, sendmeIncrement !== undefined)
    const message = bytesOf(
      CircuitExtensions,
      sendmeIncrement === undefined ? [] : [{ _tag: "CongestionControlReply", sendmeIncrement }],
    )
    return { ...(yield* opened.answer(message, random, cipher)), cipher, sendmeIncrement }
  })
}
