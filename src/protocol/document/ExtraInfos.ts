/**
 * Checks and signs extra-info documents (dir-spec §2.1.2). They hold a relay's statistics, which no client
 * needs to build a circuit.
 */
import * as Either from "effect/Either"
import * as Bytes from "../../spec/Bytes.ts"
import type { Parsed } from "../../spec/document/Document.ts"
import { ExtraInfo } from "../../spec/document/ExtraInfo.ts"
import { type ServerDescriptor, SIGNED_THROUGH } from "../../spec/document/ServerDescriptor.ts"
import type { Draft } from "../../spec/document/Table.ts"
import type { FormatError } from "../../spec/FormatError.ts"
import type { Suite } from "../crypto/Suite.ts"
import { ensure, type Rejection } from "../Rejection.ts"
import * as RouterSignatures from "./RouterSignatures.ts"
import * as Signing from "./Signing.ts"

/** Checks both signatures. The document has no RSA key, so any descriptor of the same relay must supply it. */
export const verify = (
  suite: Suite,
  { value, bytes }: Pick<Parsed<ExtraInfo>, "value" | "bytes">,
  { identityKey, ed25519Identity }: Pick<ServerDescriptor, "identityKey" | "ed25519Identity">,
  now: number,
): Either.Either<void, Rejection> =>
  Either.gen(function* () {
    const key = yield* Signing.publicKey("the identity key", identityKey)
    yield* ensure(
      Signing.fingerprint(suite, key.der) === value.fingerprint,
      "the extra-info document is another relay's",
    )
    yield* Signing.verify(
      suite,
      "the extra-info document",
      { bytes, marker: SIGNED_THROUGH },
      key,
      value.signature,
    )
    const signer = (yield* RouterSignatures.verifyEd25519(suite, { value, bytes }, now))?.signer
    yield* ensure(
      !signer || Bytes.equal(signer, ed25519Identity ?? signer),
      "the extra-info document and the descriptor have different Ed25519 identities",
    )
  })

/** What a relay reports. */
export type Report = Omit<
  Draft<ExtraInfo>,
  "fingerprint" | "identityCertificate" | "ed25519Signature" | "signature"
>

/** Makes a signed extra-info document. */
export const build = (
  suite: Suite,
  keys: RouterSignatures.Keys,
  report: Report,
): Either.Either<Uint8Array, FormatError> => {
  const fingerprint = Signing.fingerprint(suite, keys.rsaIdentity.publicKey.der)
  return RouterSignatures.sign(suite, keys, (lines) => ExtraInfo.encode({ ...report, fingerprint, ...lines }))
}
