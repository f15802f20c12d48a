/** One HTTP/1.0 exchange with a directory, from either side, on a BEGIN_DIR stream or a DirPort socket. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Deadline from "../../protocol/directory/Deadline.ts"
import * as Address from "../../spec/Address.ts"
import * as Bytes from "../../spec/Bytes.ts"
import * as Head from "../../spec/DirectoryHttp.ts"
import * as HttpHead from "../../spec/HttpHead.ts"
import { bytesOf, type Wire } from "../../spec/layout/Wire.ts"
import { DirectoryError, InputError, TimeoutError, type TorError } from "../errors.ts"
import type { Connection } from "../io/Connection.ts"
import * as Compression from "./Compression.ts"

/** How long a peer may go without progress, unless the request says otherwise. */
const PATIENCE = 30_000

/** The longest that a server spends on one request. */
const MAX_SERVING = 1_800_000

/** An onion descriptor has at most 50,000 bytes, a server descriptor 20,000. */
const MAX_UPLOAD = 128 * 1024

type Pace = Pick<Deadline.Deadline, "patience" | "allowance">

export interface Request {
  readonly method?: "GET" | "POST" | undefined
  readonly path: string
  /** Where the directory listens, for the Host header that C tor always sends. */
  readonly host?: Address.Endpoint | undefined
  readonly headers?: Readonly<Record<string, string>> | undefined
  readonly body?: Uint8Array | undefined
  /** The most that the answer may be, compressed or not. */
  readonly limit: number
  /** Over a whole circuit: name no compression, which could tell clients apart (dir-spec §6.1). */
  readonly anonymous?: boolean | undefined
  /** The answer's deadline. By default it has 30 s of patience, and all bytes up to the limit count. */
  readonly pace?: Pace | undefined
  /** For documents that are checked one by one: if the answer breaks off, this is told why, and its start is given. */
  readonly onCut?: ((error: TorError) => void) | undefined
  /** Told of each piece of the answer as it comes. */
  readonly onBytes?: ((count: number) => void) | undefined
}

/** Header names are in lower case, and the body is inflated. */
export interface Response {
  readonly status: number
  readonly reason: string
  readonly headers: Readonly<Record<string, string>>
  readonly body: Uint8Array
}

const problem = (message: string): DirectoryError => new DirectoryError({ message, retryable: true })

const within = (duration: number, message: string) =>
  Effect.timeoutFail({ duration, onTimeout: () => new TimeoutError({ message }) })

const lateness = ({ allowance }: Deadline.Deadline, silence: number, patience: number): string => {
  if (allowance === 0) return "The directory's answer does not end."
  return silence >= patience / 2
    ? `Nothing came for ${Math.round(silence / 1000)} s.`
    : `The download is slower than ${Deadline.MIN_RATE / 1000} kB/s.`
}

/** A connection's `read`, held to one deadline from now on. */
const paced = (connection: Connection, { allowance, patience }: Pace, onBytes?: Request["onBytes"]) =>
  Effect.clockWith((clock) => {
    const now = (): number => Number(clock.unsafeCurrentTimeNanos() / 1_000_000n)
    let heardAt = now()
    let deadline = Deadline.start(heardAt, patience, allowance)
    const onTimeout = () => new TimeoutError({ message: lateness(deadline, now() - heardAt, patience) })
    const read: Connection["read"] = Effect.suspend(() =>
      Effect.timeoutFail(connection.read, {
        duration: Math.max(0, Math.ceil(deadline.at - now())),
        onTimeout,
      }),
    ).pipe(
      Effect.tap((bytes) => {
        if (!bytes) return
        deadline = Deadline.received(deadline, (heardAt = now()), bytes.length)
        onBytes?.(bytes.length)
      }),
    )
    return Effect.succeed(read)
  })

const readHead = <A extends { readonly headers: Head.Headers }>(read: Connection["read"], format: Wire<A>) =>
  Effect.gen(function* () {
    let bytes = Bytes.empty
    let length: number | undefined
    while (length === undefined) {
      if (bytes.length > HttpHead.MAX_HEAD_BYTES) return yield* problem("The directory's answer is not HTTP.")
      const more = yield* read
      if (!more)
        return yield* problem(
          bytes.length === 0 ? "The directory sent nothing." : "The directory's answer is not HTTP.",
        )
      const searched = bytes.length
      length = HttpHead.frame((bytes = Bytes.concat([bytes, more])), searched)
    }
    const head = yield* Either.mapLeft(format.decode(bytes.subarray(0, length)), () =>
      problem("The directory's answer is not HTTP."),
    )
    const headers = Object.fromEntries(head.headers.map(([name, value]) => [name.toLowerCase(), value]))
    return { head, headers, first: bytes.subarray(length) }
  })

/** Reads as much as Content-Length says, or else to the end. `cut` is why it broke off, if it did. */
const readBody = (read: Connection["read"], first: Uint8Array, declared: string | undefined, limit: number) =>
  Effect.gen(function* () {
    if (declared !== undefined && !/^\d{1,15}$/.test(declared))
      return yield* problem("The directory sent a bad Content-Length.")
    const length = declared === undefined ? undefined : Number(declared)
    const parts = [first]
    const ended = (cut?: TorError) => ({ body: Bytes.concat(parts).subarray(0, length), cut })
    for (let size = first.length; ;) {
      if ((length ?? size) > limit) return yield* problem(`The directory's answer is over ${limit} bytes.`)
      if (length !== undefined && size >= length) return ended()
      const more = yield* Effect.either(read)
      if (Either.isLeft(more)) return ended(more.left)
      if (!more.right)
        return ended(length === undefined ? undefined : problem("The directory's answer is cut short."))
      parts.push(more.right)
      size += more.right.length
    }
  })

const lengthOf = (body: Uint8Array | undefined): Head.Headers =>
  body ? [["Content-Length", String(body.length)]] : []

/** As C tor writes and orders them, so that a directory learns little of what software asks. */
const headersOf = ({ anonymous, body, headers = {}, host, method }: Request): Head.Headers => {
  const given = Object.entries(headers)
  return [
    ...(host ? [["Host", Address.format(host).replace(/:80$/, "")] as const] : []),
    ...given.filter(([name]) => !name.startsWith("X-")),
    ...(anonymous || method === "POST" ? [] : [["Accept-Encoding", Compression.ACCEPT_ENCODING] as const]),
    ...given.filter(([name]) => name.startsWith("X-")),
    ...lengthOf(body),
  ]
}

/** Sends a request and reads the whole response. */
export const exchange = (connection: Connection, request: Request): Effect.Effect<Response, TorError> =>
  Effect.gen(function* () {
    const { anonymous, body, limit, method = "GET", onCut, path } = request
    const { pace = { patience: PATIENCE, allowance: limit + HttpHead.MAX_HEAD_BYTES } } = request
    const encoded = yield* Either.mapLeft(
      Head.DirectoryRequest.encode({ method, path, headers: headersOf(request) }),
      ({ message }) => new InputError({ message: `That directory request cannot be sent (${message}).` }),
    )
    const write = connection.write(Bytes.concat([encoded, body ?? Bytes.empty]))
    // A head alone never waits for room. A deadline would let BEGIN_DIR leave without it, which C tor's never does.
    yield* body ? within(pace.patience, "The request to the directory could not be sent.")(write) : write
    const read = yield* paced(connection, pace, request.onBytes)
    const { first, head, headers } = yield* readHead(read, Head.DirectoryResponse)
    const { body: raw, cut } = yield* readBody(read, first, headers["content-length"], limit)
    if (cut && !onCut) return yield* Effect.fail(cut)
    if (cut) onCut?.(cut)
    const encoding = headers["content-encoding"] ?? "identity"
    const inflated = yield* Compression.inflate(raw, encoding, limit, {
      anonymous,
      isCut: cut !== undefined,
    }).pipe(Effect.mapError((error) => cut ?? error))
    return { status: head.status, reason: head.reason, headers, body: inflated }
  })

/** The body of a response, which must be 200. */
export const get = (connection: Connection, request: Request): Effect.Effect<Uint8Array, TorError> =>
  Effect.flatMap(exchange(connection, request), ({ body, reason, status }) =>
    status === 200
      ? Effect.succeed(body)
      : problem(`The directory answered ${`${status} ${reason.slice(0, 60)}`.trim()}.`),
  )

/** A request as a server sees it: the path without `.z`, header names in lower case. */
export interface Received {
  readonly method: "GET" | "POST"
  readonly path: string
  readonly headers: Readonly<Record<string, string>>
  readonly body: Uint8Array
}

/** A server's answer. The body is compressed on the way out if the client can take that. */
export interface Answer {
  readonly status: number
  readonly reason?: string | undefined
  readonly headers?: Readonly<Record<string, string>> | undefined
  readonly body?: Uint8Array | undefined
}

const REASONS: Readonly<Record<number, string>> = {
  200: "OK",
  304: "Not modified",
  400: "Bad request",
  404: "Not found",
  503: "Busy",
}

const send = (connection: Connection, { body, headers, reason, status }: Answer, compress: boolean) => {
  const encoded = body && compress ? Compression.deflate(body) : body
  const encoding: Head.Headers = body ? [["Content-Encoding", compress ? "deflate" : "identity"]] : []
  const head = bytesOf(Head.DirectoryResponse, {
    status,
    reason: reason ?? REASONS[status] ?? "",
    headers: [...Object.entries(headers ?? {}), ...encoding, ...lengthOf(encoded)],
  })
  return Effect.zipRight(connection.write(Bytes.concat([head, encoded ?? Bytes.empty])), connection.end)
}

/** Serves one request, and ends the connection. One that cannot be read gets 400. */
export const respond = <R>(
  connection: Connection,
  handler: (request: Received) => Effect.Effect<Answer, never, R>,
): Effect.Effect<void, TorError, R> =>
  Effect.gen(function* () {
    const read = yield* paced(connection, { patience: PATIENCE, allowance: Infinity })
    const { first, head, headers } = yield* readHead(read, Head.DirectoryRequest)
    const { body, cut } = yield* readBody(read, first, headers["content-length"] ?? "0", MAX_UPLOAD)
    if (cut) yield* Effect.fail(cut)
    const path = head.path.replace(/\.z$/, "")
    const answer = yield* handler({ method: head.method, path, headers, body })
    yield* send(connection, answer, headers["accept-encoding"]?.includes("deflate") ?? path !== head.path)
  }).pipe(
    Effect.catchTag("DirectoryError", () => send(connection, { status: 400 }, false)),
    within(MAX_SERVING, "A directory request took too long."),
  )
