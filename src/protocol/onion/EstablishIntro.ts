/**
 * ESTABLISH_INTRO, by which a service asks a relay to be its introduction point (rend-spec §3.1.1). The
 * signature shows that the sender holds the authentication key. The MAC uses the circuit's KH, so that nobody
 * can replay the message on another circuit and take the introductions.
 */
import * as Either from "effect/Either"
import * as Bytes from "../../spec/Bytes.ts"
import type { Params } from "../../spec/document/Params.ts"
import { bytesOf } from "../../spec/layout/Wire.ts"
import { EstablishIntro } from "../../spec/onion/Messages.ts"
import * as Ed25519 from "../crypto/Ed25519.ts"
import type { Suite } from "../crypto/Suite.ts"
import { decoded, ensure, type Rejection } from "../Rejection.ts"
import { mac } from "./Primitives.ts"
import type { Rate } from "./TokenBucket.ts"

/** Where the fields start, from the end: the MAC, the signature's length, the signature. */
const [MAC_AT, SIGNED_UNTIL, SIGNATURE_AT] = [-98, -66, -64]

const MAX_RATE = 2 ** 31 - 1

const signedPart = (body: Uint8Array): Uint8Array =>
  Bytes.concat([Bytes.fromUtf8("Tor establish-intro cell v1"), body.subarray(0, SIGNED_UNTIL)])

/** The body to send on the circuit whose last hop has this `nonce`. `limit` needs a relay with HSIntro=5. */
export const build = (suite: Suite, auth: Ed25519.KeyPair, nonce: Uint8Array, limit?: Rate): Uint8Array => {
  const parameters = limit && [
    { type: "RATE", value: BigInt(Math.ceil(limit.perSecond)) } as const,
    { type: "BURST", value: BigInt(Math.ceil(limit.burst)) } as const,
  ]
  const body = bytesOf(EstablishIntro, {
    authKey: auth.publicKey,
    extensions: parameters ? [{ _tag: "RateLimit", parameters }] : [],
    handshakeMac: new Uint8Array(32),
    signature: new Uint8Array(64),
  })
  body.set(mac(suite, nonce, body.subarray(0, MAC_AT)), body.length + MAC_AT)
  body.set(Ed25519.sign(auth, signedPart(body)), body.length + SIGNATURE_AT)
  return body
}

/** What a checked ESTABLISH_INTRO asks for. */
export interface Established {
  readonly authKey: Uint8Array
  /** How many introductions to pass on; `undefined` for all. */
  readonly limit: Rate | undefined
}

/** §3.1.1.1. The service's own numbers win over the consensus's. If they are zero or nonsense, there is no limit. */
const limitOf = ({ extensions }: EstablishIntro, params: Params): Rate | undefined => {
  const asked = extensions.find((extension) => extension._tag === "RateLimit")?.parameters
  const valueOf = (name: "RATE" | "BURST"): number =>
    Number(asked?.find(({ type }) => type === name)?.value ?? 0)
  if (!asked)
    return params.HiddenServiceEnableIntroDoSDefense
      ? {
          perSecond: params.HiddenServiceEnableIntroDoSRatePerSec,
          burst: params.HiddenServiceEnableIntroDoSBurstPerSec,
        }
      : undefined
  const [perSecond, burst] = [valueOf("RATE"), valueOf("BURST")]
  return perSecond > 0 && perSecond <= burst && burst <= MAX_RATE ? { perSecond, burst } : undefined
}

/** The introduction point's checks: the sender holds the key, and made the message for this very circuit. */
export const verify = (
  suite: Suite,
  body: Uint8Array,
  nonce: Uint8Array,
  params: Params,
): Either.Either<Established, Rejection> =>
  Either.gen(function* () {
    const message = yield* decoded(EstablishIntro.decode(body))
    yield* ensure(
      Bytes.equal(message.handshakeMac, mac(suite, nonce, body.subarray(0, MAC_AT))),
      "ESTABLISH_INTRO was made for another circuit",
    )
    yield* ensure(
      suite.ed25519Verify(message.authKey, signedPart(body), message.signature),
      "ESTABLISH_INTRO has a bad signature",
    )
    return { authKey: Bytes.copy(message.authKey), limit: limitOf(message, params) }
  })
