/** The client's side of SOCKS 5: towards a pluggable transport, or a running C tor. */
import { sha256 } from "@noble/hashes/sha2.js"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Address from "../../spec/Address.ts"
import * as Bytes from "../../spec/Bytes.ts"
import * as Socks from "../../spec/Socks.ts"
import { InputError, SocketError } from "../errors.ts"
import type { Connection } from "../io/Connection.ts"

export { errorOf as refusal } from "./Statuses.ts"

/** What to ask of the proxy. */
export interface Request {
  readonly command: "CONNECT" | "RESOLVE" | "RESOLVE_PTR"
  readonly host: string
  readonly port: number
  readonly credentials?: Socks.Socks5Credentials | undefined
}

/** What the proxy answered. */
export interface Answer<E> {
  readonly status: Socks.Status
  /** The answer to RESOLVE or RESOLVE_PTR. */
  readonly host: string
  /** The stream from here on, with whatever arrived behind the reply. */
  readonly connection: Connection<E>
}

/** Credentials that keep one key's streams apart from all others in a tor. A key may have any length. */
export const isolatedBy = (key: string): Socks.Socks5Credentials => ({
  username: Bytes.fromUtf8(`${Socks.EXTENSION_PREFIX}0`),
  password: Bytes.fromUtf8(Bytes.toHex(sha256(Bytes.fromUtf8(key)))),
})

/** A connection whose first read gives `bytes`, if there are any. */
const unread = <E>(connection: Connection<E>, bytes: Uint8Array): Connection<E> => {
  if (bytes.length === 0) return connection
  let given = false
  const read = Effect.suspend(() => (given ? connection.read : ((given = true), Effect.succeed(bytes))))
  return { ...connection, read }
}

const broken = (problem: string): SocketError =>
  new SocketError({ reason: "other", message: `The SOCKS proxy ${problem}.` })

/** Runs the handshake. The caller sets the deadline. */
export const request = <E>(
  socket: Connection<E>,
  { command, host, port, credentials }: Request,
): Effect.Effect<Answer<E>, E | SocketError | InputError> =>
  Effect.gen(function* () {
    let buffer = Bytes.empty
    const exchange = <Out, In>(
      out: Socks.Message<Out>,
      value: Out,
      reply: Socks.Message<In>,
    ): Effect.Effect<In, E | SocketError | InputError> =>
      Effect.gen(function* () {
        const encoded = yield* Either.mapLeft(
          out.encode(value),
          (cause) => new InputError({ message: `SOCKS cannot carry this request: ${cause.message}.`, cause }),
        )
        yield* socket.write(encoded)
        let length: number | undefined
        while ((length = reply.frame(buffer)) === undefined) {
          const bytes = yield* socket.read
          if (bytes === undefined) return yield* broken("closed the connection without a reply")
          buffer = Bytes.concat([buffer, bytes])
        }
        const decoded = reply.decode(buffer.subarray(0, length))
        buffer = buffer.subarray(length)
        return yield* Either.mapLeft(decoded, () => broken("does not speak SOCKS 5"))
      })

    // With one method on offer, a proxy cannot drop the credentials, and the isolation with them.
    const method = credentials ? "PASSWORD" : "NONE"
    const choice = yield* exchange(Socks.Socks5Greeting, { methods: [method] }, Socks.Socks5Choice)
    if (choice.method !== method) return yield* broken("refused our way to authenticate")
    if (credentials) {
      const verdict = yield* exchange(Socks.Socks5Credentials, credentials, Socks.Socks5Verdict)
      if (verdict.status !== "ACCEPTED") return yield* broken("refused the credentials")
    }
    const destination = Socks.destinationOf(Address.normalize(host) ?? host, port)
    const reply = yield* exchange(Socks.Socks5Request, { command, destination }, Socks.Socks5Reply)
    const answer = reply.bound._tag === "Unset" ? "" : reply.bound.host
    return { status: reply.status, host: answer, connection: unread(socket, buffer) }
  })
