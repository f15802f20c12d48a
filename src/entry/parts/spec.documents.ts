export {
  type AnyDocument,
  decode as decodeDocument,
  type DocumentType,
  documentTypes,
} from "../../spec/document/AnyDocument.ts"
export { BandwidthFile, type Measurement } from "../../spec/document/BandwidthFile.ts"
export {
  type ConsensusHeader,
  DetachedSignatures,
  MicrodescConsensus,
  NsConsensus,
  Vote,
} from "../../spec/document/Consensus.ts"
export { ConsensusDiff } from "../../spec/document/ConsensusDiff.ts"
export * as ConsensusIndex from "../../spec/document/ConsensusIndex.ts"
export { DocumentError, type Problem } from "../../spec/document/Cursor.ts"
export type { Annotation, Format, Parsed } from "../../spec/document/Document.ts"
export {
  allows as exitPolicyAllows,
  type ExitPolicy,
  format as formatExitPolicy,
  parse as parseExitPolicy,
  summarize as summarizeExitPolicy,
} from "../../spec/document/ExitPolicy.ts"
export { BridgeExtraInfo, ExtraInfo } from "../../spec/document/ExtraInfo.ts"
export { parse as parseFingerprint } from "../../spec/document/Fingerprint.ts"
export { KeyCertificate } from "../../spec/document/KeyCertificate.ts"
export { Microdescriptor } from "../../spec/document/Microdescriptor.ts"
export { BridgeStatus, ExitList, NetworkStatusV2 } from "../../spec/document/NetworkStatus.ts"
export { OnionDescriptorV2 } from "../../spec/document/OnionDescriptorV2.ts"
export { type Params, resolve as resolveParams } from "../../spec/document/Params.ts"
export { allows as portPolicyAllows, PortPolicy } from "../../spec/document/PortPolicy.ts"
export { Protocols, supports as supportsProtocol } from "../../spec/document/Protocols.ts"
export * as Relays from "../../spec/document/Relays.ts"
export {
  allowsExit,
  BridgeDescriptor,
  scrubbingIssues,
  ServerDescriptor,
} from "../../spec/document/ServerDescriptor.ts"
export { MicrodescEntry, NsEntry, V2Entry, VoteEntry } from "../../spec/document/StatusEntry.ts"
export type { Draft } from "../../spec/document/Table.ts"
export * as TorVersion from "../../spec/document/TorVersion.ts"
