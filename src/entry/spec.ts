// The Schemas of every wire and text format.

// Cells, messages and networks.
export { FormatError } from "../spec/FormatError.ts"
export type { Wire } from "../spec/layout/Wire.ts"
export type { Endpoint } from "../spec/Address.ts"
export { Cell, NarrowCell, type CellOf, type CircuitCell } from "../spec/Cell.ts"
export {
  type MessageOf,
  RelayMessage,
  RelayMessageV1,
  type ResolvedAnswer,
  type StreamMessage,
} from "../spec/RelayMessage.ts"
export type { DestroyReason, EndReason } from "../spec/Reason.ts"
export { LinkSpecifiers, type LinkSpecifier } from "../spec/LinkSpecifier.ts"
export { Ed25519Certificate, RsaCrossCertificate } from "../spec/Certificate.ts"
export {
  type CircuitExtension,
  CircuitExtensions,
  LinkAuthentication,
  NtorReply,
  NtorRequest,
  NtorV3Reply,
  NtorV3Request,
} from "../spec/Handshake.ts"
export { DirectoryRequest, DirectoryResponse } from "../spec/DirectoryHttp.ts"
export type { Authority, DirectorySource, NetworkDefinition } from "../spec/NetworkDefinition.ts"
export { publicNetwork } from "../spec/PublicNetwork.ts"

// Documents.
export {
  type AnyDocument,
  decode as decodeDocument,
  type DocumentType,
  documentTypes,
} from "../spec/document/AnyDocument.ts"
export { BandwidthFile, type Measurement } from "../spec/document/BandwidthFile.ts"
export {
  type ConsensusHeader,
  DetachedSignatures,
  MicrodescConsensus,
  NsConsensus,
  Vote,
} from "../spec/document/Consensus.ts"
export { ConsensusDiff } from "../spec/document/ConsensusDiff.ts"
/** A consensus whose relays are decoded only when they are looked at. */
export * as ConsensusIndex from "./spec/ConsensusIndex.ts"
export { DocumentError, type Problem } from "../spec/document/Cursor.ts"
export type { Annotation, Format, Parsed } from "../spec/document/Document.ts"
export {
  allows as exitPolicyAllows,
  type ExitPolicy,
  format as formatExitPolicy,
  parse as parseExitPolicy,
  summarize as summarizeExitPolicy,
} from "../spec/document/ExitPolicy.ts"
export { BridgeExtraInfo, ExtraInfo } from "../spec/document/ExtraInfo.ts"
export { parse as parseFingerprint } from "../spec/document/Fingerprint.ts"
export { KeyCertificate } from "../spec/document/KeyCertificate.ts"
export { Microdescriptor } from "../spec/document/Microdescriptor.ts"
export { BridgeStatus, ExitList, NetworkStatusV2 } from "../spec/document/NetworkStatus.ts"
export { OnionDescriptorV2 } from "../spec/document/OnionDescriptorV2.ts"
export { type Params, resolve as resolveParams } from "../spec/document/Params.ts"
export { allows as portPolicyAllows, PortPolicy } from "../spec/document/PortPolicy.ts"
export { Protocols, supports as supportsProtocol } from "../spec/document/Protocols.ts"
/** Filters, combines and compares lists of relays. */
export * as Relays from "./spec/Relays.ts"
export {
  allowsExit,
  BridgeDescriptor,
  scrubbingIssues,
  ServerDescriptor,
} from "../spec/document/ServerDescriptor.ts"
export { MicrodescEntry, NsEntry, V2Entry, VoteEntry } from "../spec/document/StatusEntry.ts"
export type { Draft, Lazy } from "../spec/document/Table.ts"
/** Versions of C tor, such as `0.4.9.4-rc`. */
export * as TorVersion from "./spec/TorVersion.ts"

// Onion services.
export {
  OnionDescriptor,
  OnionInnerLayer,
  OnionIntroductionPoint,
  OnionMiddleLayer,
} from "../spec/onion/Descriptor.ts"
export {
  EstablishIntro,
  EstablishRendezvous,
  IntroEstablished,
  Introduce,
  IntroduceAck,
  IntroducePayload,
  Rendezvous1,
  Rendezvous2,
} from "../spec/onion/Messages.ts"

// Bridges, SOCKS and tor's configuration.
export { type Bridge, BridgeLine } from "../spec/Bridge.ts"
export {
  Socks4Reply,
  Socks4Request,
  Socks5Choice,
  Socks5Credentials,
  Socks5Greeting,
  Socks5Reply,
  Socks5Request,
  Socks5Verdict,
} from "../spec/Socks.ts"
export { formatNetwork, parseNetwork } from "../spec/Torrc.ts"
export { type GeoIp, parse as parseGeoIp } from "../spec/GeoIp.ts"

// C tor's key files.
export {
  Ed25519CertificateFile,
  Ed25519PublicFile,
  Ed25519SecretFile,
  NtorKeyFile,
  RsaPrivateKeyFile,
} from "../spec/KeyFile.ts"
