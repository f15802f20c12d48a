/**
 * Checks and signs server descriptors, in which a relay states its addresses, keys and exit policy
 * (dir-spec §2.1.1). The identity keys sign the descriptor, and the onion keys sign the identity in return.
 * So no relay can claim another's keys as its own.
 */
import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import * as Bytes from "../../spec/Bytes.ts"
import * as Base64 from "../../spec/document/Base64.ts"
import type { Parsed } from "../../spec/document/Document.ts"
import * as ExitPolicy from "../../spec/document/ExitPolicy.ts"
import * as PortPolicy from "../../spec/document/PortPolicy.ts"
import type { Protocols } from "../../spec/document/Protocols.ts"
import { ServerDescriptor, SIGNED_THROUGH } from "../../spec/document/ServerDescriptor.ts"
import type { Draft } from "../../spec/document/Table.ts"
import { FormatError } from "../../spec/FormatError.ts"
import * as Certificates from "../crypto/Certificates.ts"
import * as Ed25519 from "../crypto/Ed25519.ts"
import * as Rsa from "../crypto/Rsa.ts"
import type { Suite } from "../crypto/Suite.ts"
import type * as X25519 from "../crypto/X25519.ts"
import { decoded, ensure, reject, type Rejection } from "../Rejection.ts"
import * as RouterSignatures from "./RouterSignatures.ts"
import * as Signing from "./Signing.ts"

/** The most that authorities take (dir-spec §2.1). */
const MAX_BYTES = 20_000
const MAX_BANDWIDTH = 2 ** 31 - 1
const CROSS_CERTIFICATE_LIFETIME = 28 * 86_400_000

// Only this module has the symbol, so only it can make a `Verified`.
const Checked = Symbol("Checked")

/** What a descriptor's signatures prove. Descriptors from before 2015 have no Ed25519 identity. */
export interface Proven {
  readonly fingerprint: string
  /** The SHA-1 digest of the signed part, as a consensus lists it. */
  readonly digest: string
  readonly ed25519Identity: Uint8Array | undefined
  readonly familyIds: ReadonlyArray<string>
}

/** A current descriptor, signed by the identities that it names. The caller compares those with what it expects. */
export interface Verified extends Proven {
  readonly [Checked]: true
  readonly descriptor: ServerDescriptor
  readonly ed25519Identity: Uint8Array
  readonly ntorOnionKey: Uint8Array
  readonly protocols: Protocols
  readonly bytes: Uint8Array
}

const relayKey = (what: string, der: Uint8Array): Either.Either<Rsa.PublicKey, Rejection> => {
  const key = Rsa.decodePublicKey(der)
  return key && Rsa.isRelayKey(key)
    ? Either.right(key)
    : reject(`the descriptor's ${what} is not a 1024-bit RSA key`)
}

const tapStatement = (suite: Suite, identityKey: Uint8Array, ed25519Identity: Uint8Array): Uint8Array =>
  Bytes.concat([suite.sha1(identityKey), ed25519Identity])

// Whether a signature is over data that starts with `prefix`. The specification lets more data follow it.
const signsPrefix = (key: Rsa.PublicKey, prefix: Uint8Array, signature: Uint8Array): boolean => {
  const block = Rsa.publicOperation(key, signature) ?? Bytes.empty
  const statement = block.subarray(block.indexOf(0, 1) + 1)
  return Rsa.verify(key, statement, signature) && Bytes.equal(statement.subarray(0, prefix.length), prefix)
}

/** Checks that the onion keys and family keys vouch for the Ed25519 identity, and gives the family ids. */
const verifyCrossCertificates = (
  suite: Suite,
  descriptor: ServerDescriptor,
  identity: Uint8Array,
  now: number,
): Either.Either<Array<string>, Rejection> =>
  Either.gen(function* () {
    const { ed25519Identity, tapOnionKey, tapCrossSignature, ntorOnionKey, ntorCrossCertificate } = descriptor
    yield* ensure(
      Bytes.equal(ed25519Identity ?? identity, identity),
      "the descriptor's master-key-ed25519 is not the key in its certificate",
    )
    if (tapOnionKey || tapCrossSignature) {
      const key = yield* relayKey("onion key", tapOnionKey ?? Bytes.empty)
      yield* ensure(
        signsPrefix(
          key,
          tapStatement(suite, descriptor.identityKey, identity),
          tapCrossSignature ?? Bytes.empty,
        ),
        "the descriptor's onion key does not vouch for its identity",
      )
    }
    const ntorSigner =
      ntorOnionKey && Ed25519.fromX25519Public(ntorOnionKey, ntorCrossCertificate?.signBit ? 1 : 0)
    if (!ntorSigner || !ntorCrossCertificate)
      return yield* reject("the descriptor has no cross-certified ntor key")
    const vouch = (
      bytes: Uint8Array,
      expected: Certificates.Expectation,
    ): Either.Either<Certificates.Certified, Rejection> =>
      Either.flatMap(Certificates.verify(suite, bytes, expected), (certified) =>
        Bytes.equal(certified.key, identity)
          ? Either.right(certified)
          : reject(`the ${expected.type} certificate is for another identity`),
      )
    yield* vouch(ntorCrossCertificate.bytes, { type: "NTOR_CROSS", signer: ntorSigner, now })
    const families = yield* Either.all(
      descriptor.familyCertificates.map((bytes) => vouch(bytes, { type: "FAMILY", signer: "embedded", now })),
    )
    return [...new Set(families.map(({ signer }) => `ed25519:${Base64.bare(signer)}`))].sort()
  })

/** Checks every signature and certificate that a descriptor of any age has. */
export const verifySignatures = (
  suite: Suite,
  { value, bytes }: Pick<Parsed<ServerDescriptor>, "value" | "bytes">,
  now: number,
): Either.Either<Proven, Rejection> =>
  Either.gen(function* () {
    const key = yield* relayKey("identity key", value.identityKey)
    const fingerprint = Signing.fingerprint(suite, key.der)
    yield* ensure(
      (value.fingerprint ?? fingerprint) === fingerprint,
      "the descriptor's fingerprint is not that of its identity key",
    )
    const digest = yield* Signing.verify(
      suite,
      "the descriptor",
      { bytes, marker: SIGNED_THROUGH },
      key,
      value.signature,
    )
    const ed25519Identity = (yield* RouterSignatures.verifyEd25519(suite, { value, bytes }, now))?.signer
    yield* ensure(
      ed25519Identity !== undefined || (!value.ed25519Identity && value.familyCertificates.length === 0),
      "the descriptor names Ed25519 keys but has no identity certificate",
    )
    const familyIds = ed25519Identity
      ? yield* verifyCrossCertificates(suite, value, ed25519Identity, now)
      : []
    return { fingerprint, digest, ed25519Identity, familyIds }
  })

/** Decodes one descriptor strictly, and requires and checks all that a relay of today must have. */
export const verify = (suite: Suite, input: Uint8Array, now: number): Either.Either<Verified, Rejection> =>
  Either.gen(function* () {
    yield* ensure(input.length <= 2 * MAX_BYTES, "the descriptor is far larger than authorities allow")
    const { value: descriptor, bytes } = yield* decoded(ServerDescriptor.read(input))
    const { ed25519Identity, ntorOnionKey, protocols, orPort } = descriptor
    if (!ed25519Identity || !ntorOnionKey || !protocols || orPort === 0)
      return yield* reject(
        "the descriptor lacks an Ed25519 identity, an ntor key, its protocols or an ORPort",
      )
    const proven = yield* verifySignatures(suite, { value: descriptor, bytes }, now)
    return {
      ...proven,
      [Checked]: true as const,
      descriptor,
      ed25519Identity,
      ntorOnionKey,
      protocols,
      bytes: Bytes.copy(bytes),
    }
  })

/** The keys that a descriptor is made with. */
export interface Keys extends RouterSignatures.Keys {
  /** The public key only. */
  readonly ed25519Identity: Uint8Array
  readonly ntor: X25519.KeyPair
  /** No relay takes TAP handshakes, but authorities still want the key. */
  readonly tap: Rsa.KeyPair
}

type Stated = "nickname" | "address" | "orPort" | "published"
type Chosen =
  | "dirPort"
  | "orAddresses"
  | "platform"
  | "uptime"
  | "bandwidth"
  | "contact"
  | "family"
  | "familyCertificates"
  | "hibernating"
  | "extraInfoDigest"
  | "cachesExtraInfo"
  | "hiddenServiceDir"
  | "tunnelledDirServer"
  | "bridgeDistribution"
  | "unknown"

/** What a relay says of itself. */
export type Description = Pick<ServerDescriptor, Stated> & {
  readonly [K in Chosen]?: Draft<ServerDescriptor>[K] | undefined
} & {
  readonly protocols: Protocols
  /** For both address families. By default it rejects everything. */
  readonly exitPolicy?: ExitPolicy.ExitPolicy | undefined
}

const FAMILY_MEMBER = /^(?:[A-Za-z0-9]{1,19}|\$[0-9A-Fa-f]{40}(?:[=~][A-Za-z0-9]{1,19})?)$/

const problemWith = ({ orPort, bandwidth, family = [] }: Draft<ServerDescriptor>): string | undefined => {
  if (orPort === 0) return "a relay needs an ORPort"
  if (bandwidth.average < 1 || Object.values(bandwidth).some((rate) => rate > MAX_BANDWIDTH))
    return `bandwidths go up to ${MAX_BANDWIDTH} bytes a second, and the average may not be 0`
  const stranger = family.find((member) => !FAMILY_MEMBER.test(member))
  return stranger === undefined
    ? undefined
    : `the family member "${stranger}" is not a nickname or a $fingerprint`
}

const invalid = (problem: string): Either.Either<never, FormatError> =>
  Either.left(new FormatError({ message: `ServerDescriptor: ${problem}` }))

/** Makes a descriptor that authorities accept, or says why there is none. */
export const build = (
  suite: Suite,
  keys: Keys,
  description: Description,
): Either.Either<Uint8Array, FormatError> =>
  Either.gen(function* () {
    const { ed25519Identity, ntor, rsaIdentity, tap } = keys
    const { exitPolicy = ExitPolicy.rejectAll, published } = description
    const ntorSigner = Ed25519.fromX25519Secret(Redacted.value(ntor.secret))
    const ipv6PortPolicy = ExitPolicy.summarize(exitPolicy, 6)
    const draft: Draft<ServerDescriptor> = {
      ...description,
      socksPort: 0,
      dirPort: description.dirPort ?? 0,
      bandwidth: description.bandwidth ?? { average: 2 ** 30, burst: 2 ** 30, observed: 0 },
      fingerprint: Signing.fingerprint(suite, rsaIdentity.publicKey.der),
      identityKey: rsaIdentity.publicKey.der,
      ed25519Identity,
      tapOnionKey: tap.publicKey.der,
      tapCrossSignature: Rsa.sign(
        suite,
        tap,
        tapStatement(suite, rsaIdentity.publicKey.der, ed25519Identity),
      ),
      ntorOnionKey: ntor.publicKey,
      ntorCrossCertificate: {
        signBit: ntorSigner.publicKey[31]! >= 0x80,
        bytes: Certificates.sign(ntorSigner, {
          type: "NTOR_CROSS",
          key: ed25519Identity,
          expires: published + CROSS_CERTIFICATE_LIFETIME,
          embedSigner: false,
        }),
      },
      exitPolicy: ExitPolicy.forFamily(exitPolicy, 4),
      ipv6PortPolicy: PortPolicy.allowsAny(ipv6PortPolicy) ? ipv6PortPolicy : undefined,
      signature: Bytes.empty,
    }
    const problem = problemWith(draft)
    if (problem) return yield* invalid(problem)
    const bytes = yield* RouterSignatures.sign(suite, keys, (lines) =>
      ServerDescriptor.encode({ ...draft, ...lines }),
    )
    if (bytes.length > MAX_BYTES)
      return yield* invalid(`takes ${bytes.length} bytes, over the ${MAX_BYTES} that authorities allow`)
    const check = verify(suite, bytes, published)
    return Either.isLeft(check) ? yield* invalid(check.left.message) : bytes
  })
