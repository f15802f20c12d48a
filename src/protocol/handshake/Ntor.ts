/**
 * The ntor handshake, by which a client and a relay agree on a hop's keys (tor-spec §5.1.4). Only the holder
 * of the relay's onion key can make a valid reply, so an earlier hop cannot pose as it. Both sides also use a
 * new key each time, so a later theft of the onion key does not reveal past traffic.
 *
 * Names follow the specification: ID is the relay's identity, B its onion key, X the client's new key and Y
 * the relay's. `xy` and `xb` are the two Diffie-Hellman results.
 */
import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import * as Bytes from "../../spec/Bytes.ts"
import { NtorReply, NtorRequest } from "../../spec/Handshake.ts"
import { bytesOf } from "../../spec/layout/Wire.ts"
import { hkdf } from "../crypto/Kdf.ts"
import type { Suite } from "../crypto/Suite.ts"
import * as X25519 from "../crypto/X25519.ts"
import { decoded, ensure, reject, type Rejection } from "../Rejection.ts"
import { type Agreed, type Answered, type Begun, keyMaterialLength } from "./Exchange.ts"

const PROTOID = Bytes.fromUtf8("ntor-curve25519-sha256-1")
const label = (suffix: string): Uint8Array => Bytes.concat([PROTOID, Bytes.fromUtf8(suffix)])
const t_mac = label(":mac")
const t_key = label(":key_extract")
const t_verify = label(":verify")
const m_expand = label(":key_expand")

const derive = (
  suite: Suite,
  { rsaIdentity: ID, ntorKey: B, clientKey: X }: NtorRequest,
  Y: Uint8Array,
  xy: Uint8Array | undefined,
  xb: Uint8Array | undefined,
): Either.Either<Agreed & { readonly auth: Uint8Array }, Rejection> => {
  if (!xy || !xb) return reject("an ntor key is degenerate")
  const secret_input = Bytes.concat([xy, xb, ID, B, X, Y, PROTOID])
  const verify = suite.hmacSha256(t_verify, secret_input)
  const auth_input = Bytes.concat([verify, ID, B, Y, X, PROTOID, Bytes.fromUtf8("Server")])
  return Either.right({
    auth: suite.hmacSha256(t_mac, auth_input),
    // HKDF's first step gives KEY_SEED, and its second expands that into the keys.
    keyMaterial: Redacted.make(hkdf(suite, secret_input, t_key, m_expand, keyMaterialLength("tor1"))),
  })
}

/** The client's side, from 32 random bytes: the onionskin, and the check of the reply. */
export const begin = (
  suite: Suite,
  relay: { readonly rsaIdentity: Uint8Array; readonly ntorKey: Uint8Array },
  random: Uint8Array,
): Begun => {
  const x = X25519.fromSecret(suite, random)
  const request = { rsaIdentity: relay.rsaIdentity, ntorKey: relay.ntorKey, clientKey: x.publicKey }
  return {
    request: bytesOf(NtorRequest, request),
    finish: (bytes) =>
      Either.gen(function* () {
        const reply = yield* decoded(NtorReply.decode(bytes))
        const Y = reply.serverKey
        const { auth, keyMaterial } = yield* derive(
          suite,
          request,
          Y,
          X25519.agree(suite, x, Y),
          X25519.agree(suite, x, relay.ntorKey),
        )
        yield* ensure(
          Bytes.equal(auth, reply.auth),
          "the ntor reply is not from the holder of the relay's key",
        )
        return { keyMaterial }
      }),
  }
}

/** The relay's side, from the client's onionskin and 32 random bytes. */
export const answer = (
  suite: Suite,
  own: { readonly rsaIdentity: Uint8Array; readonly ntorKeys: ReadonlyArray<X25519.KeyPair> },
  bytes: Uint8Array,
  random: Uint8Array,
): Either.Either<Answered, Rejection> =>
  Either.gen(function* () {
    const request = yield* decoded(NtorRequest.decode(bytes))
    const b = own.ntorKeys.find(({ publicKey }) => Bytes.equal(publicKey, request.ntorKey))
    if (!b || !Bytes.equal(request.rsaIdentity, own.rsaIdentity))
      return yield* reject("the ntor request is for another relay")
    const y = X25519.fromSecret(suite, random)
    const X = request.clientKey
    const { auth, keyMaterial } = yield* derive(
      suite,
      request,
      y.publicKey,
      X25519.agree(suite, y, X),
      X25519.agree(suite, b, X),
    )
    return { keyMaterial, reply: bytesOf(NtorReply, { serverKey: y.publicKey, auth }) }
  })
