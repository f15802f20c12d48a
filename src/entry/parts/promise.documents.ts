export type { BuiltRelay, DocumentBuilder } from "../../protocol/document/DocumentBuilder.ts"
export type { DownloadOptions } from "../../runtime/documents/DocumentDownload.ts"
export type { TorDocument, Unreadable } from "../../runtime/documents/DocumentReader.ts"
export type { DocumentSource, ReadOptions } from "../../runtime/node/documents/Archive.ts"
export type { Resource } from "../../spec/document/Resource.ts"
export {
  createDocumentBuilder,
  createVerifier,
  digestsOf,
  downloadDocuments,
  findDocuments,
  joinDescriptors,
  type LazyConsensus,
  openConsensus,
  readDocuments,
} from "../../runtime/node/documents/PromiseDocuments.ts"
