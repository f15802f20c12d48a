/** The connections to one origin. The first TLS handshake tells whether it speaks HTTP/2 or HTTP/1.1. */
import type { Duplex } from "node:stream"
import type { TLSSocket } from "node:tls"
import { type Dial, type Handler, POOL, type Request } from "./Exchange.ts"
import * as Http1 from "./Http1.ts"
import * as Http2 from "./Http2.ts"

/** For a request that the server turns away unseen, as it does those in flight when it retires a connection. */
const MAX_TRIES = 4

interface Job {
  readonly request: Request
  readonly handler: Handler
  readonly tries: number
}

export interface Origin {
  readonly send: (request: Request, handler: Handler) => void
  /** Lets the requests finish, and then closes the sockets. */
  readonly close: () => Promise<void>
}

export const make = (dial: Dial, offersHttp2: boolean): Origin => {
  const connections = new Set<Http2.Http2>()
  const waiting: Array<Job> = []
  let speaksHttp1 = !offersHttp2
  let isDialling = false
  /** The socket on which HTTP/2 was declined, until HTTP/1.1 takes it. */
  let declined: Duplex | undefined
  let whenQuiet: (() => void) | undefined
  let active = 0

  const http1 = Http1.make((protocols, label) => {
    const socket = declined
    declined = undefined
    return socket && !socket.destroyed ? Promise.resolve(socket) : dial(protocols, label)
  })

  const adopt = (socket: Duplex): void => {
    if ((socket as TLSSocket).alpnProtocol !== "h2") {
      speaksHttp1 = true
      declined = socket
      return
    }
    const connection = Http2.make(socket, assign)
    connections.add(connection)
    socket.once("close", () => (connections.delete(connection), assign()))
  }

  const open = (label: string | undefined): void => {
    isDialling = true
    void dial(["h2", "http/1.1"], label)
      .then(adopt)
      .catch((error: Error) => waiting.splice(0).forEach(({ handler }) => handler.onError(error)))
      .finally(() => ((isDialling = false), assign()))
  }

  const assign = (): void => {
    for (let job; (job = waiting[0]);) {
      const { request, handler, tries } = job
      const connection = [...connections].find((it) => it.hasRoom())
      if (!connection && !speaksHttp1) {
        if (!isDialling && connections.size < POOL.connections) open(request.label)
        return
      }
      waiting.shift()
      const canRepeat =
        tries < MAX_TRIES && (request.body === undefined || request.body instanceof Uint8Array)
      const retry = (): void => (waiting.unshift({ request, handler, tries: tries + 1 }), assign())
      if (connection) connection.send(request, handler, canRepeat ? retry : undefined)
      else http1.send(request, handler)
    }
  }

  /** The same handler, counted until its exchange is over. */
  const counted = (handler: Handler): Handler => {
    let isOver = false
    const over = (): void => {
      if (!isOver && --active === 0) whenQuiet?.()
      isOver = true
    }
    active++
    return {
      ...handler,
      onComplete: (trailers) => (over(), handler.onComplete(trailers)),
      onError: (error) => (over(), handler.onError(error)),
    }
  }

  return {
    send: (request, handler) => {
      // These take over their connection.
      if (request.upgrade || request.method === "CONNECT") return http1.send(request, handler)
      waiting.push({ request, handler: counted(handler), tries: 1 })
      assign()
    },
    close: async () => {
      if (active > 0) await new Promise<void>((resolve) => (whenQuiet = resolve))
      for (const connection of connections) connection.close()
      declined?.destroy()
      await http1.close()
    },
  }
}
