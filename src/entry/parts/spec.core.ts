export { FormatError } from "../../spec/FormatError.ts"
export type { Wire } from "../../spec/layout/Wire.ts"
export type { Endpoint } from "../../spec/Address.ts"
export { Cell, NarrowCell, type CellOf, type CircuitCell } from "../../spec/Cell.ts"
export { RelayMessage, type MessageOf, type StreamMessage } from "../../spec/RelayMessage.ts"
export type { DestroyReason, EndReason } from "../../spec/Reason.ts"
export { LinkSpecifiers, type LinkSpecifier } from "../../spec/LinkSpecifier.ts"
export { Ed25519Certificate, RsaCrossCertificate } from "../../spec/Certificate.ts"
export {
  CircuitExtensions,
  LinkAuthentication,
  NtorReply,
  NtorRequest,
  NtorV3Reply,
  NtorV3Request,
} from "../../spec/Handshake.ts"
export { DirectoryRequest, DirectoryResponse } from "../../spec/DirectoryHttp.ts"
export type { Authority, DirectorySource, NetworkDefinition } from "../../spec/NetworkDefinition.ts"
export { publicNetwork } from "../../spec/PublicNetwork.ts"
