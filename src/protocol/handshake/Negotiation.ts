/**
 * Which handshake a hop gets, and what is negotiated in it (tor-spec §5.1; proposal 324 §10). A client that
 * wants congestion control asks for it inside ntor-v3. It accepts only a SENDME increment close to the
 * consensus's, so that a relay cannot choose how often the client must acknowledge its cells.
 */
import * as Either from "effect/Either"
import * as Bytes from "../../spec/Bytes.ts"
import type { CellOf } from "../../spec/Cell.ts"
import { CircuitExtensions } from "../../spec/Handshake.ts"
import { bytesOf } from "../../spec/layout/Wire.ts"
import type { Suite } from "../crypto/Suite.ts"
import type * as X25519 from "../crypto/X25519.ts"
import { decoded, ensure, reject, type Rejection } from "../Rejection.ts"
import type { HopTarget, Identity } from "../Target.ts"
import * as CreateFast from "./CreateFast.ts"
import type { Agreed, Answered, Begun } from "./Exchange.ts"
import * as Ntor from "./Ntor.ts"
import * as NtorV3 from "./NtorV3.ts"

const verification = Bytes.fromUtf8("circuit extend")

/** A hop's keys, and its SENDME increment if it has congestion control. */
export interface Negotiated extends Agreed {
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

const readAnswer = (message: Uint8Array, asked: number): Either.Either<number | undefined, Rejection> =>
  Either.gen(function* () {
    const extensions = yield* decoded(CircuitExtensions.decode(message))
    const granted = extensions.find(
      (extension) => extension._tag === "CongestionControlReply",
    )?.sendmeIncrement
    if (granted === undefined) return undefined
    yield* ensure(
      isAcceptableIncrement(granted, asked),
      `the relay wants a SENDME increment of ${granted}, not ${asked}`,
    )
    return granted
  })

/**
 * A hop's handshake, from 32 random bytes. With `asked`, the consensus's SENDME increment, it asks for
 * congestion control where the relay has it. Like C tor, it uses ntor-v3 only when it has something to ask.
 */
export const offer = (
  suite: Suite,
  target: HopTarget,
  asked: number | undefined,
  random: Uint8Array,
): Either.Either<Offer, Rejection> => {
  const { ed25519Identity, ntorKey } = target
  if (
    asked === undefined ||
    !ed25519Identity ||
    !target.supports("Relay", 4) ||
    !target.supports("FlowCtrl", 2)
  )
    return Either.right({ kind: "NTOR", ...Ntor.begin(suite, target, random) })
  const message = bytesOf(CircuitExtensions, [{ _tag: "CongestionControlRequest" }])
  return Either.map(
    NtorV3.begin(suite, { ed25519Identity, ntorKey }, { message, verification }, random),
    (begun) => ({
      kind: "NTOR_V3",
      request: begun.request,
      finish: (reply) =>
        Either.flatMap(begun.finish(reply), ({ keyMaterial, message }) =>
          Either.map(readAnswer(message, asked), (granted) => ({ keyMaterial, sendmeIncrement: granted })),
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
    const message = bytesOf(
      CircuitExtensions,
      sendmeIncrement === undefined ? [] : [{ _tag: "CongestionControlReply", sendmeIncrement }],
    )
    return { ...(yield* opened.answer(message, random)), sendmeIncrement }
  })
}
