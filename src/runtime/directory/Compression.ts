/** Compression of directory bodies (dir-spec §6.1), with a cap on what a body may inflate to. */
import * as Effect from "effect/Effect"
import * as pako from "pako"
import { DirectoryError } from "../errors.ts"
import type { Decoder } from "./encoding/Decoder.ts"
import * as Lzma from "./encoding/Lzma.ts"
import * as Zlib from "./encoding/Zlib.ts"
import * as Zstd from "./encoding/Zstd.ts"

/** What every client has. An answer to an anonymous request may use no other, or it could tell clients apart. */
const COMMON: ReadonlyMap<string, Decoder> = new Map([
  ["deflate", Zlib.inflate],
  ["gzip", Zlib.gunzip],
  ["identity", (body) => Effect.succeed(body)],
])

/** In C tor's order. */
const ALL: ReadonlyMap<string, Decoder> = new Map([
  ["x-tor-lzma", Lzma.decode],
  ...(Zstd.isAvailable ? [["x-zstd", Zstd.decode] as const] : []),
  ...COMMON,
])

export const ACCEPT_ENCODING: string = [...ALL.keys()].join(", ")

export interface Options {
  readonly anonymous?: boolean | undefined
  /** The body broke off, and its start is wanted all the same. */
  readonly isCut?: boolean | undefined
}

/** Undoes a Content-Encoding. What is cut short or corrupt fails. */
export const inflate = (
  body: Uint8Array,
  encoding: string,
  limit: number,
  { anonymous, isCut = false }: Options = {},
): Effect.Effect<Uint8Array, DirectoryError> => {
  if (body.length === 0) return Effect.succeed(body)
  const decode = (anonymous ? COMMON : ALL).get(encoding)
  const message = "The directory used a compression that was not asked for."
  return decode ? decode(body, limit, isCut) : Effect.fail(new DirectoryError({ message, retryable: true }))
}

// A cache sends the same few documents again and again.
const deflated = new WeakMap<Uint8Array, Uint8Array>()

/** The "deflate" encoding of a body. */
export const deflate = (body: Uint8Array): Uint8Array => {
  if (!deflated.has(body)) deflated.set(body, pako.deflate(body, { level: 3 }))
  return deflated.get(body)!
}
