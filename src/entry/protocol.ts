// The machines and the cryptography. Each namespace is a file in ./protocol that names what is promised.
export type { Transition } from "../protocol/Machine.ts"
export { Rejection } from "../protocol/Rejection.ts"
export { type Rng, seeded as seededRng } from "../protocol/Rng.ts"
export { type HopTarget, type Identity, linkSpecifiers, type LinkTarget } from "../protocol/Target.ts"
export { nobleSuite } from "../protocol/crypto/NobleSuite.ts"
export type { KeyStream, RsaPrivateKey, RunningHash, Suite } from "../protocol/crypto/Suite.ts"

// Machines. `step` takes a state and an event, and gives the next state and what the caller must do.

/** A link between two ends: its handshake, and then its cells. */
export * as Link from "./protocol/Link.ts"
/** A circuit at its client. */
export * as Circuit from "./protocol/Circuit.ts"
/** A circuit at a relay. */
export * as RelayCircuit from "./protocol/RelayCircuit.ts"
/** A stream, at the end that opens it or the end that accepts it. */
export * as Stream from "./protocol/Stream.ts"
/** A hop's flow control: the fixed window, or congestion control. */
export * as Flow from "./protocol/Flow.ts"
/** The guard algorithm. */
export * as Guards from "./protocol/Guards.ts"

// Handshakes.

/** The choice of a circuit handshake, and what is negotiated in it. */
export * as Handshake from "./protocol/Handshake.ts"
/** The handshake with a first hop whose key is unknown. */
export * as CreateFast from "./protocol/CreateFast.ts"
/** The ntor handshake. */
export * as Ntor from "./protocol/Ntor.ts"
/** The ntor-v3 handshake, which carries a message each way. */
export * as NtorV3 from "./protocol/NtorV3.ts"
/** The handshake between an onion service and its client. */
export * as HsNtor from "./protocol/HsNtor.ts"

// Cryptography.

/** One layer of the onion: a hop's ciphers and running digests. */
export * as HopLayer from "./protocol/HopLayer.ts"
/** Key derivation. */
export * as Kdf from "./protocol/Kdf.ts"
/** Signing keys, in the expanded form that Tor stores. A `Suite` verifies. */
export * as Ed25519 from "./protocol/Ed25519.ts"
/** Diffie-Hellman on Curve25519. */
export * as X25519 from "./protocol/X25519.ts"
/** RSA keys, and Tor's signatures of a bare digest. */
export * as Rsa from "./protocol/Rsa.ts"
/** A relay's keys, and the certificates that it shows on a link. */
export * as RelayKeys from "./protocol/RelayKeys.ts"
/** The hybrid encryption and Diffie-Hellman group of the retired TAP handshake. Not for new uses. */
export * as Legacy from "./protocol/Legacy.ts"

// Documents, and paths through the relays that they list.

/** Checks a document of any kind and any age. */
export * as Verification from "./protocol/Verification.ts"
/** From a consensus that someone sent to one that a client may use. */
export * as ConsensusTrust from "./protocol/ConsensusTrust.ts"
/** Applies and makes consensus diffs. */
export * as ConsensusDiffs from "./protocol/ConsensusDiffs.ts"
/** Makes valid, signed documents for tests. */
export * as DocumentBuilder from "./protocol/DocumentBuilder.ts"
/** A verified consensus joined to its microdescriptors. */
export * as NetDir from "./protocol/NetDir.ts"
/** A user's rules on which relays may be where. */
export * as Rules from "./protocol/Rules.ts"
/** Paths to exits. */
export * as Path from "./protocol/Path.ts"

// Onion services.

/** Reads and makes onion addresses. */
export * as OnionAddress from "./protocol/OnionAddress.ts"
/** A service's keys for one time period. */
export * as Blinding from "./protocol/Blinding.ts"
/** Checks, opens and builds a service's descriptors. */
export * as OnionDescriptors from "./protocol/OnionDescriptors.ts"
