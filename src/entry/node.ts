// The Node Layers, and adapters to Node's own interfaces.

// The client.
export { type AgentOptions, httpAgent, httpsAgent } from "../runtime/node/http/Agents.ts"
export { TorConfig } from "../runtime/node/config/TorConfig.ts"
export { connectDuplex, type DuplexOptions } from "../runtime/node/net/Dial.ts"
export { blockDirectConnections, type BlockOptions, type DirectBlock } from "../runtime/node/direct/Block.ts"
export { layerClient } from "../runtime/node/NodeClient.ts"
export { dispatcher, layerHttp } from "../runtime/node/http/NodeHttp.ts"
export {
  layerCrypto,
  layerEntropy,
  layerNetwork,
  layerServices,
  layerSolver,
} from "../runtime/node/NodeServices.ts"
export { layer as layerStorage } from "../runtime/node/storage/DataDirectory.ts"
export { layer as layerTransports } from "../runtime/node/process/NodeTransports.ts"
export { layerHttpClient, platformSocket } from "../runtime/node/http/Platform.ts"
export { toDuplex } from "../runtime/node/net/TorSocket.ts"
export { connectWebStreams, type WebStreams } from "../runtime/node/net/WebStreams.ts"
export { nodeSuite } from "../runtime/node/crypto/NodeSuite.ts"

// Onion services.
export { generateOnionClientKey } from "../runtime/node/onion/ClientKeyPairs.ts"
export { visitOf } from "../runtime/node/onion/site/Visits.ts"
export { socketHandler } from "../runtime/node/onion/Handlers.ts"
export { type OnionDirectory, openOnionDirectory } from "../runtime/node/onion/KeyFolders.ts"

// Documents.
export type { DirectoryOpener, DownloadOptions } from "../runtime/documents/DocumentDownload.ts"
export type { TorDocument, Unreadable } from "../runtime/documents/DocumentReader.ts"
export type { DocumentSource, ReadOptions } from "../runtime/node/documents/Archive.ts"
export type { Resource } from "../spec/document/Resource.ts"
/** Reads, finds, checks and downloads directory documents. */
export * as Documents from "./node/Documents.ts"
export type { DocumentQuery } from "../runtime/node/documents/Lookup.ts"
export type { VerifierOptions } from "../runtime/node/documents/Checks.ts"
export type { Digests } from "../protocol/document/Digests.ts"
export type { Joined } from "../protocol/document/EntryDescriptors.ts"
export type { Proof } from "../protocol/document/Verification.ts"
