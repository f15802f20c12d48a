/**
 * Checks the signatures and lifetime of a document of any kind and any age, for programs that read archives
 * (dir-spec §1.3). The client uses the stricter modules beside this one.
 */
import * as Either from "effect/Either"
import * as Bytes from "../../spec/Bytes.ts"
import type { AnyDocument } from "../../spec/document/AnyDocument.ts"
import type { DetachedSignatures, Signature } from "../../spec/document/Consensus.ts"
import * as Document from "../../spec/document/Document.ts"
import { KeyCertificate, SIGNED_THROUGH } from "../../spec/document/KeyCertificate.ts"
import * as Params from "../../spec/document/Params.ts"
import { publicNetwork } from "../../spec/PublicNetwork.ts"
import type { Suite } from "../crypto/Suite.ts"
import * as OnionDescriptors from "../onion/Descriptors.ts"
import { ensure, ensureLive, reject, type Rejection } from "../Rejection.ts"
import * as ConsensusTrust from "./ConsensusTrust.ts"
import * as Digests from "./Digests.ts"
import * as ExtraInfos from "./ExtraInfos.ts"
import * as KeyCertificates from "./KeyCertificates.ts"
import * as ServerDescriptors from "./ServerDescriptors.ts"
import * as Signing from "./Signing.ts"

/** A vote is made and sent some minutes before the period that it is for. */
const VOTE_TOLERANCE: Signing.Tolerance = { early: 3_600_000, late: 0 }

/** What a check may need beyond the document. */
export interface VerifyOptions {
  /** The time at which lifetimes must hold. By default now, but for a relay's documents their publication. */
  readonly at?: number | undefined
  /** Where keys come from: key certificates for what authorities sign, descriptors for extra-info documents. */
  readonly keys?: Iterable<AnyDocument> | undefined
  /** The authorities to trust. By default the public network's. */
  readonly authorities?: ReadonlyArray<{ readonly v3Identity: string }> | undefined
}

/** What a check proved. */
export interface Proof {
  /** The fingerprints of the relay or authorities that signed. An onion service has none. */
  readonly signedBy: ReadonlyArray<string>
  /** The time at which the lifetimes hold. */
  readonly at: number
}

type Signers = Either.Either<ReadonlyArray<string>, Rejection>

const verifyVote = (
  suite: Suite,
  { value, bytes }: AnyDocument<"network-status-vote-3">,
  trust: ConsensusTrust.Trust,
): Signers =>
  Either.gen(function* () {
    const { identity } = value.authority
    const authorities = trust.authorities.filter(({ v3Identity }) => v3Identity === identity)
    yield* ensure(authorities.length > 0, `the vote is from ${identity}, which is not a trusted authority`)
    const opening = `\n${KeyCertificate.opening} `
    const start = (Document.through(bytes, opening)?.length ?? 0) - opening.length + 1
    const embedded = yield* Signing.signedPart(bytes.subarray(start), SIGNED_THROUGH)
    const certificate = yield* KeyCertificates.verifySignatures(suite, {
      value: value.certificate,
      bytes: embedded,
    })
    const claimed = { claimed: value, bytes }
    return yield* ConsensusTrust.check(
      suite,
      claimed,
      { authorities, certificates: [certificate], now: trust.now, tolerance: VOTE_TOLERANCE },
      "the vote",
    )
  })

const verifyDetached = (
  value: DetachedSignatures,
  { authorities, certificates, now }: ConsensusTrust.Trust,
): Signers =>
  Either.gen(function* () {
    const trusted = new Set(authorities.map(({ v3Identity }) => v3Identity))
    const current = certificates.filter((one) =>
      Either.isRight(KeyCertificates.ensureCurrent(one, now, Signing.exact)),
    )
    const signers = (name: string, digest: string, signatures: ReadonlyArray<Signature>): Signers => {
      const good = signatures.filter(
        (one) => trusted.has(one.identity) && ConsensusTrust.isGood(one, Bytes.fromHex(digest), current),
      )
      const identities = [...new Set(good.map(({ identity }) => identity))]
      return Either.map(ConsensusTrust.ensureMajority(name, identities, trusted), () => identities)
    }
    yield* ensureLive("the consensus", now, value.validAfter - VOTE_TOLERANCE.early, value.validUntil)
    for (const { flavor, algorithm, digest } of value.additionalDigests) {
      const signatures = value.additionalSignatures.filter(
        (one) => one.flavor === flavor && one.algorithm === algorithm,
      )
      yield* signers(`the ${flavor} digest`, digest, signatures)
    }
    return yield* signers("the consensus digest", value.consensusDigest, value.signatures)
  })

/** A document that holds the one key that signed it. */
const verifySelfSigned = (
  suite: Suite,
  document: AnyDocument,
  der: Uint8Array,
  signature: Uint8Array,
): Signers =>
  Either.gen(function* () {
    const key = yield* Signing.publicKey("the document's key", der)
    yield* Signing.verify(
      suite,
      "the document",
      { bytes: document.bytes, marker: Digests.markerOf(document)! },
      key,
      signature,
    )
    const fingerprint = Signing.fingerprint(suite, der)
    yield* ensure(
      (Digests.fingerprintOf(suite, document) ?? fingerprint) === fingerprint,
      "the document's fingerprint is not that of its key",
    )
    return [fingerprint]
  })

/** Prepares to check documents: the keys are read and checked once. */
export const make = (
  suite: Suite,
  now: number,
  options: VerifyOptions = {},
): ((document: AnyDocument) => Either.Either<Proof, Rejection>) => {
  const certificates: Array<KeyCertificates.Verified> = []
  const descriptors = new Map<string, AnyDocument<"server-descriptor">["value"]>()
  for (const key of options.keys ?? []) {
    if (key.type === "server-descriptor")
      descriptors.set(Signing.fingerprint(suite, key.value.identityKey), key.value)
    if (key.type === "dir-key-certificate-3")
      Either.map(KeyCertificates.verifySignatures(suite, key), (verified) => certificates.push(verified))
  }
  const authorities = options.authorities ?? publicNetwork().authorities

  const signersOf = (document: AnyDocument, at: number): Signers => {
    const trust = { authorities, certificates, now: at }
    const lost = document.problems.find(({ severity }) => severity === "error")
    if (lost) return reject(`line ${lost.line} could not be read: ${lost.message}`)
    switch (document.type) {
      case "server-descriptor":
        return Either.map(ServerDescriptors.verifySignatures(suite, document, at), ({ fingerprint }) => [
          fingerprint,
        ])
      case "extra-info": {
        const { fingerprint } = document.value
        const descriptor = descriptors.get(fingerprint)
        if (!descriptor) return reject(`a server descriptor of ${fingerprint} is needed for its key`)
        return Either.map(ExtraInfos.verify(suite, document, descriptor, at), () => [fingerprint])
      }
      case "dir-key-certificate-3":
        return Either.flatMap(KeyCertificates.verifySignatures(suite, document), (verified) =>
          Either.map(KeyCertificates.ensureCurrent(verified, at, Signing.exact), () => [verified.identity]),
        )
      case "network-status-consensus-3":
      case "network-status-microdesc-consensus-3":
        return ConsensusTrust.check(suite, { claimed: document.value, bytes: document.bytes }, trust)
      case "network-status-vote-3":
        return verifyVote(suite, document, trust)
      case "detached-signature-3":
        return verifyDetached(document.value, trust)
      case "network-status-2":
        return verifySelfSigned(suite, document, document.value.signingKey, document.value.signature)
      case "hidden-service-descriptor":
        return verifySelfSigned(suite, document, document.value.permanentKey, document.value.signature)
      case "hidden-service-descriptor-3":
        return Either.map(OnionDescriptors.verify(suite, document.bytes, at, Params.defaults), () => [])
      default:
        return reject(`a ${document.type} document has no signature`)
    }
  }

  return (document) => {
    const isRelays = document.type === "server-descriptor" || document.type === "extra-info"
    const at = options.at ?? (isRelays ? document.value.published : now)
    return Either.map(signersOf(document, at), (signedBy) => ({ signedBy, at }))
  }
}
