/** Reads documents from files, folders, streams and tar archives, compressed or not, one at a time. */
import { createReadStream } from "node:fs"
import { readdir, stat } from "node:fs/promises"
import { join } from "node:path"
import { Readable } from "node:stream"
import { fileURLToPath } from "node:url"
import * as Bytes from "../../../spec/Bytes.ts"
import { type DocumentType, documentTypes } from "../../../spec/document/AnyDocument.ts"
import { Pool } from "../../../spec/document/Pool.ts"
import {
  DocumentReader,
  type Options,
  type TorDocument,
  type Unreadable,
  unreadable,
} from "../../documents/DocumentReader.ts"
import { InputError } from "../../errors.ts"
import { reasonOf } from "../storage/Files.ts"
import { decompress } from "./Compression.ts"
import { type Chunks, Input, toWebStream } from "./Input.ts"

/** The path of a file or folder, `-` for standard input, or the bytes themselves, whole or as a stream. */
export type DocumentSource = string | URL | Uint8Array | AsyncIterable<Uint8Array>

/** How to read documents. */
export interface ReadOptions {
  /** The kind of every document. By default `@type` decides, or else the content. */
  readonly type?: DocumentType | undefined
  /**
   * Reads the oddities that archives hold and lists them in `problems`, leaves out bad entries, and gives an
   * `Unreadable` for a bad document or file. By default the first of any of these ends the read with an error.
   */
  readonly lenient?: boolean | undefined
}

/** A tar of compressed files, itself compressed, has three. */
const MAX_LAYERS = 4
const CHUNK_BYTES = 256 * 1024
const TAR_MAGIC_AT = 257

interface Walk extends Options {
  /** Whether to open a file, folder or member, given the names in its path below the source. */
  readonly select: (names: ReadonlyArray<string>) => boolean
}

type Results = AsyncGenerator<TorDocument | Unreadable, void, undefined>

const isHidden = (name: string): boolean => name.startsWith(".") && name !== "." && name !== ".."

async function* fromTar(file: string, input: Input, walk: Walk, layer: number): Results {
  const { createTarDecoder } = await import("modern-tar")
  const bytes = toWebStream(input.chunks(CHUNK_BYTES))
  for await (const { header, body } of bytes.pipeThrough(createTarDecoder({ strict: true }))) {
    const names = header.name.split("/")
    if (header.type === "file" && !names.some(isHidden) && walk.select(names))
      yield* fromChunks(`${file}!${header.name}`, body, walk, layer)
    else await body.cancel()
  }
}

async function* fromChunks(file: string, chunks: Chunks, walk: Walk, layer: number): Results {
  const input = new Input(chunks)
  try {
    if (layer > MAX_LAYERS) throw new Error(`it has over ${MAX_LAYERS} layers of archives and compression`)
    const inflated = await decompress(input)
    if (inflated) return yield* fromChunks(file, inflated, walk, layer + 1)
    const head = await input.peek(TAR_MAGIC_AT + 6)
    if (/^ustar[\0 ]/.test(Bytes.toLatin1(head.subarray(TAR_MAGIC_AT, TAR_MAGIC_AT + 6))))
      return yield* fromTar(file, input, walk, layer + 1)
    const reader = new DocumentReader(file, walk)
    for await (const chunk of input.chunks(CHUNK_BYTES)) {
      yield* reader.push(chunk)
      if (reader.done) return
    }
    yield* reader.push(undefined)
  } catch (cause) {
    yield unreadable(file, 0, reasonOf(cause))
  } finally {
    // The failure that ended the input has been reported.
    await input.close().catch(() => {})
  }
}

const isTorCache = (name: string): boolean => /^(?:cached-|unverified-|v3-status-votes$)/.test(name)

async function* fromFolder(path: string, walk: Walk, above: ReadonlyArray<string>): Results {
  const children = await readdir(path, { withFileTypes: true })
  // In tor's data directory, the rest is its keys and state.
  const isDataDirectory =
    children.some(({ name }) => name === "lock") && children.some(({ name }) => isTorCache(name))
  for (const child of children.sort((a, b) => (a.name < b.name ? -1 : 1))) {
    const names = [...above, child.name]
    if (isHidden(child.name) || (isDataDirectory && !isTorCache(child.name)) || !walk.select(names)) continue
    // A link to a folder could lead in a circle, and a pipe or socket could block.
    const target = join(path, child.name)
    const isFile = child.isSymbolicLink()
      ? (await stat(target).catch(() => undefined))?.isFile()
      : child.isFile()
    if (isFile || child.isDirectory()) yield* fromPath(target, walk, names)
  }
}

async function* fromPath(path: string, walk: Walk, names: ReadonlyArray<string>): Results {
  try {
    const info = await stat(path)
    if (info.isDirectory()) return yield* fromFolder(path, walk, names)
    const highWaterMark = info.isFile() ? Math.min(CHUNK_BYTES, info.size + 1024) : CHUNK_BYTES
    yield* fromChunks(path, createReadStream(path, { highWaterMark }), walk, 0)
  } catch (cause) {
    yield unreadable(path, 0, reasonOf(cause))
  }
}

const open = (source: DocumentSource, walk: Walk): Results => {
  if (source === "-") return fromChunks("standard input", process.stdin, walk, 0)
  if (typeof source === "string") return fromPath(source, walk, [])
  if (source instanceof URL) return fromPath(fileURLToPath(source), walk, [])
  return fromChunks("input", source instanceof Uint8Array ? Readable.from([source]) : source, walk, 0)
}

/** The documents of a source, in order. Unless it is lenient, it throws an `InputError` at the first that is bad. */
export async function* read(
  source: DocumentSource,
  { type, lenient }: ReadOptions = {},
  select: Walk["select"] = () => true,
): Results {
  if (type !== undefined && !documentTypes.includes(type))
    throw new InputError({
      message: `${JSON.stringify(type)} is not a type of document: use one of ${documentTypes.join(", ")}.`,
    })
  for await (const result of open(source, { type, lenient, select, pool: new Pool() })) {
    if (result.type === "unreadable" && !lenient)
      throw new InputError({ message: result.message, cause: result })
    yield result
  }
}
