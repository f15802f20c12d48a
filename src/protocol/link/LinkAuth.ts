/**
 * The AUTHENTICATE cell, method 3, by which a relay that opens a link proves its identity (tor-spec §4.4.2).
 * It signs both identities, the handshake so far and a secret of this TLS session. The proof is therefore
 * useless on any other link. Clients never send one.
 */
import * as Either from "effect/Either"
import * as Bytes from "../../spec/Bytes.ts"
import { LinkAuthentication } from "../../spec/Handshake.ts"
import { bytesOf } from "../../spec/layout/Wire.ts"
import * as Ed25519 from "../crypto/Ed25519.ts"
import type { Suite } from "../crypto/Suite.ts"
import { decoded, ensure, type Rejection } from "../Rejection.ts"
import type { Proved } from "./LinkCertificates.ts"

/** Ed25519-SHA256-RFC5705. */
export const METHOD: number = 3

/** What the link handshake needs from TLS. */
export interface TlsSession {
  /** The responder's certificate. */
  readonly certificate: Uint8Array
  readonly exportKey: (label: string, context: Uint8Array, length: number) => Uint8Array
}

/** All that both sides must agree on. */
export interface Transcript {
  readonly initiator: Proved
  readonly responder: Proved
  /** The initiator's cells up to its CERTS, and the responder's up to its AUTH_CHALLENGE. */
  readonly initiatorCells: ReadonlyArray<Uint8Array>
  readonly responderCells: ReadonlyArray<Uint8Array>
  readonly tls: TlsSession
}

const unsigned = (suite: Suite, transcript: Transcript, random: Uint8Array): Uint8Array => {
  const { initiator, responder, tls } = transcript
  const initiatorRsa = suite.sha256(initiator.rsaKey.der)
  return bytesOf(LinkAuthentication, {
    initiatorRsa,
    responderRsa: suite.sha256(responder.rsaKey.der),
    initiatorEd25519: initiator.ed25519Identity,
    responderEd25519: responder.ed25519Identity,
    responderLog: suite.sha256(...transcript.responderCells),
    initiatorLog: suite.sha256(...transcript.initiatorCells),
    tlsCertificate: suite.sha256(tls.certificate),
    // The 2023 specification names the Ed25519 identity as the context; C tor uses this digest.
    tlsSecret: tls.exportKey("EXPORTER FOR TOR TLS CLIENT BINDING AUTH0003", initiatorRsa, 32),
    random,
    signature: new Uint8Array(64),
  }).subarray(0, -64)
}

/** Makes the body, from 24 random bytes. */
export const sign = (
  suite: Suite,
  transcript: Transcript,
  key: Ed25519.KeyPair,
  random: Uint8Array,
): Uint8Array => {
  const body = unsigned(suite, transcript, random)
  return Bytes.concat([body, Ed25519.sign(key, body)])
}

/** Checks every field against our own view of the link, then the signature. */
export const verify = (
  suite: Suite,
  transcript: Transcript,
  key: Uint8Array,
  bytes: Uint8Array,
): Either.Either<void, Rejection> =>
  Either.gen(function* () {
    const { random, signature } = yield* decoded(LinkAuthentication.decode(bytes))
    const body = bytes.subarray(0, -64)
    yield* ensure(
      Bytes.equal(body, unsigned(suite, transcript, random)),
      "the AUTHENTICATE is for another link",
    )
    yield* ensure(suite.ed25519Verify(key, body, signature), "the AUTHENTICATE has a bad signature")
  })
