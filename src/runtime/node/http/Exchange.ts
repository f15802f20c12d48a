/** One request and its answer, in the form that HTTP/1.1, HTTP/2, `fetch` and the Dispatcher share. */
import type { Duplex } from "node:stream"

/** For the head of an answer, and for each pause in its body. */
export const SILENCE_MS: number = 300_000

/** The limits of every keep-alive pool, for each origin. Further requests wait their turn. */
export const POOL: { readonly connections: number; readonly idle: number; readonly idleMs: number } = {
  connections: 256,
  idle: 16,
  idleMs: 60_000,
}

/**
 * The origin that undici and `node:http2` are told of. They get their sockets from us, and one that
 * dialled by itself would have no name to look up and no port to reach.
 */
export const NOWHERE: string = "http://127.0.0.1:0"

export type Header = readonly [name: string, value: string]

/** Bytes can be sent again, and chunks only once. */
export type Body = Uint8Array | AsyncIterable<Uint8Array | string> | undefined

export interface Request {
  readonly method: string
  readonly path: string
  /** `host` is among them. */
  readonly headers: ReadonlyArray<Header>
  readonly body: Body
  readonly upgrade?: string | boolean | null | undefined
  readonly headersTimeout?: number | null | undefined
  readonly bodyTimeout?: number | null | undefined
  /** For the events of a stream that is opened for this request. */
  readonly label?: string | undefined
  /** Hears which socket the request is given to, before each try. */
  readonly onSocket?: ((socket: Duplex) => void) | undefined
}

/**
 * Hears the answer, in undici's terms. Headers come as name, value, name, value. `false` asks for a pause.
 * Its methods are its own properties and need no `this`, so that it can be spread.
 */
export interface Handler {
  onConnect(abort: (reason?: Error) => void): void
  onHeaders(status: number, headers: Array<Buffer>, resume: () => void, statusText: string): boolean | void
  onData(chunk: Buffer): boolean | void
  onComplete(trailers: Array<Buffer>): void
  onError(error: Error): void
  onBodySent?(chunk: Uint8Array): void
  onRequestSent?(): void
  onResponseStarted?(): void
  onUpgrade?(status: number, headers: Array<Buffer>, socket: Duplex): void
}

/** Opens a socket to the origin. It is ready for HTTP once the promise resolves. */
export type Dial = (
  protocols: ReadonlyArray<"h2" | "http/1.1">,
  label: string | undefined,
  signal?: AbortSignal,
) => Promise<Duplex>

/** The pairs in a list of name, value, name, value. */
export const pairsOf = (raw: ReadonlyArray<Buffer | string>): Array<[string, string]> =>
  Array.from({ length: raw.length >> 1 }, (_, index) => [
    raw[2 * index]!.toString("latin1"),
    raw[2 * index + 1]!.toString("latin1"),
  ])
