/** Directory documents for callers who use promises. The formats are loaded on first use, so clients start sooner. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import { randomBytes } from "node:crypto"
import type { Socket } from "node:net"
import type { DocumentBuilder } from "../protocol/document/DocumentBuilder.ts"
import type { Joined, Naming } from "../protocol/document/EntryDescriptors.ts"
import type { Proof } from "../protocol/document/Verification.ts"
import * as Rng from "../protocol/Rng.ts"
import type { CircuitOptions } from "../runtime/client/OwnCircuit.ts"
import type { DirectoryOpener, DownloadOptions } from "../runtime/documents/DocumentDownload.ts"
import type { TorDocument, Unreadable } from "../runtime/documents/DocumentReader.ts"
import { InputError, type TorError } from "../runtime/errors.ts"
import { nodeSuite } from "../runtime/node/crypto/NodeSuite.ts"
import type { DocumentSource, ReadOptions } from "../runtime/node/documents/Archive.ts"
import type { VerifierOptions } from "../runtime/node/documents/Checks.ts"
import type { DocumentQuery } from "../runtime/node/documents/Lookup.ts"
import { wrap } from "../runtime/node/net/NodeSocket.ts"
import { layerServices } from "../runtime/node/NodeServices.ts"
import { readUserFile } from "../runtime/node/storage/Files.ts"
import * as Address from "../spec/Address.ts"
import * as Bytes from "../spec/Bytes.ts"
import type { AnyDocument } from "../spec/document/AnyDocument.ts"
import type { ConsensusHeader } from "../spec/document/Consensus.ts"
import * as ConsensusIndex from "../spec/document/ConsensusIndex.ts"
import type { Resource } from "../spec/document/Resource.ts"
import type { Tor } from "./PromiseClient.ts"
import * as Session from "./Session.ts"

const orThrow = <A, E>(result: Either.Either<A, E>): A => Either.getOrThrowWith(result, (error) => error)

/** The documents of a source, in order. It throws an `InputError` with file, line and cause at the first bad one. */
export function readDocuments(
  source: DocumentSource,
  options?: ReadOptions & { readonly lenient?: false },
): AsyncIterableIterator<TorDocument>
/** The documents of a source, in order, with an `Unreadable` in place of each bad one if the read is lenient. */
export function readDocuments(
  source: DocumentSource,
  options?: ReadOptions,
): AsyncIterableIterator<TorDocument | Unreadable>
export async function* readDocuments(
  source: DocumentSource,
  options?: ReadOptions,
): AsyncIterableIterator<TorDocument | Unreadable> {
  yield* (await import("../runtime/node/documents/Archive.ts")).read(source, options)
}

/** The first document with a digest, or every document of a relay. In a CollecTor folder a digest leads straight to its file. */
export const findDocuments = async (
  source: DocumentSource,
  query: DocumentQuery,
): Promise<Array<TorDocument>> => (await import("../runtime/node/documents/Lookup.ts")).find(source, query)

/** Each entry of a consensus with the descriptor or microdescriptor that it names, where a source has it. */
export const joinDescriptors = async <E extends Naming>(
  entries: ReadonlyArray<E>,
  ...sources: ReadonlyArray<DocumentSource>
): Promise<Array<Joined<E>>> => (await import("../runtime/node/documents/Lookup.ts")).join(entries, sources)

/** Reads the keys, and gives a function that checks a document's signatures and lifetime or throws a `Rejection`. */
export const createVerifier = async (
  options: VerifierOptions = {},
): Promise<(document: AnyDocument) => Proof> => {
  const verify = await (
    await import("../runtime/node/documents/Lookup.ts")
  ).verifier(options.keys ?? [], options, Date.now())
  return (document) => orThrow(verify(document))
}

/** A consensus whose relays are decoded only when they are looked at. A bad entry throws then. It is not verified. */
export interface LazyConsensus extends Iterable<ConsensusIndex.Entry> {
  readonly flavor: "microdesc" | "ns"
  readonly header: ConsensusHeader
  readonly size: number
  /** By fingerprint, in any usual spelling. */
  find(fingerprint: string): ConsensusIndex.Entry | undefined
}

/** Opens one uncompressed consensus, from a path or from its bytes, without decoding its relays. */
export const openConsensus = async (source: string | Uint8Array): Promise<LazyConsensus> => {
  const { restoreFile } = await import("../runtime/documents/DocumentReader.ts")
  const bytes =
    typeof source === "string"
      ? orThrow(await Effect.runPromise(Effect.either(readUserFile(source, "the consensus"))))
      : source
  const index = orThrow(ConsensusIndex.open(restoreFile(bytes), { lenient: true }))
  return {
    flavor: index.flavor,
    header: index.header,
    size: index.entries.length,
    find: (fingerprint) => orThrow(ConsensusIndex.find(index, fingerprint)),
    *[Symbol.iterator]() {
      for (const entry of index.entries) yield orThrow(entry.decode())
    },
  }
}

/** A directory: a DirPort as `address:port`, which is dialled directly, or the end of a new circuit of this client. */
export type DirectoryAddress = string | (CircuitOptions & { readonly tor: Pick<Tor, "circuit"> })

const overCircuit = ({ tor, ...options }: Exclude<DirectoryAddress, string>): DirectoryOpener =>
  Effect.gen(function* () {
    const call = <A>(run: (signal: AbortSignal) => Promise<A>): Effect.Effect<A, TorError> =>
      Effect.tryPromise({ try: run, catch: (error) => error as TorError })
    const circuit = yield* call((signal) =>
      tor.circuit({ hops: options.path ? undefined : 1, ...options, signal }),
    )
    yield* Effect.addFinalizer(() => Effect.promise(() => circuit.close()))
    return wrap((yield* call(() => circuit.directory())) as Socket)
  })

/** Downloads documents, trying the directories in turn. Their signatures are not checked: see `createVerifier`. */
export const downloadDocuments = async <const Wanted extends Resource>(
  resource: Wanted,
  directories: ReadonlyArray<DirectoryAddress>,
  options: DownloadOptions & { readonly signal?: AbortSignal | undefined } = {},
): Promise<Array<TorDocument<Wanted["type"]>>> => {
  const { dirPort, download } = await import("../runtime/documents/DocumentDownload.ts")
  const openers = directories.map((directory) => {
    if (typeof directory !== "string") return overCircuit(directory)
    const endpoint = Address.parse(directory)
    if (!endpoint)
      throw new InputError({ message: `${JSON.stringify(directory)} is not an IP address and port.` })
    return dirPort(endpoint)
  })
  const session = await Session.start(layerServices)
  return session.run(download(resource, openers, options), options.signal).finally(session.close)
}

/** Makes valid, signed documents for tests. With the same `seed` and `now`, it makes the same ones. */
export const createDocumentBuilder = async (
  options: { readonly seed?: string | number | undefined; readonly now?: number | undefined } = {},
): Promise<DocumentBuilder> => {
  const { make } = await import("../protocol/document/DocumentBuilder.ts")
  const seed =
    options.seed === undefined ? randomBytes(32) : nodeSuite.sha256(Bytes.fromUtf8(String(options.seed)))
  return make(nodeSuite, Rng.seeded(seed), options.now ?? Date.now())
}
