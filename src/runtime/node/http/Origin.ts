/** The connections to one origin. The first TLS handshake tells whether it speaks HTTP/2 or HTTP/1.1. */
import type { Duplex } from "node:stream"
import type { TLSSocket } from "node:tls"
import { type Dial, type Handler, POOL, type Request } from "./Exchange.ts"
import * as Http1 from "./Http1.ts"
import * as Http2 from "./Http2.ts"
import * as Job from "./Job.ts"

/** For a request that the server turns away unseen, as it does those in flight when it retires a connection. */
const MAX_TRIES = 4

export interface Origin {
  readonly send: (request: Request, handler: Handler) => void
  /** Lets the requests finish, and then closes the sockets. */
  readonly close: () => Promise<void>
}

export const make = (dial: Dial, offersHttp2: boolean): Origin => {
  const connections = new Set<Http2.Http2>()
  const waiting = new Set<Job.Job>()
  let speaksHttp1 = !offersHttp2
  let dialling: AbortController | undefined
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
    const connection = Http2.make(socket, { onRoom: assign, onHttp1Required: () => (speaksHttp1 = true) })
    connections.add(connection)
    socket.once("close", () => (connections.delete(connection), assign()))
  }

  const open = async (label: string | undefined): Promise<void> => {
    const { signal } = (dialling = new AbortController())
    try {
      const socket = await dial(["h2", "http/1.1"], label, signal)
      if (signal.aborted) socket.destroy()
      else adopt(socket)
    } catch (error) {
      if (!signal.aborted) for (const { handler } of [...waiting]) handler.onError(error as Error)
    }
    dialling = undefined
    assign()
  }

  const sendOn = (connection: Http2.Http2, job: Job.Job): void => {
    const { body } = job.request
    const canRepeat = ++job.tries < MAX_TRIES && (body === undefined || body instanceof Uint8Array)
    connection.send(job.request, job.handler, canRepeat ? () => enqueue(job) : undefined)
  }

  const assign = (): void => {
    for (const job of waiting) {
      const connection = speaksHttp1 ? undefined : [...connections].find((it) => it.hasRoom())
      if (!connection && !speaksHttp1) {
        if (!dialling && connections.size < POOL.connections) void open(job.request.label)
        return
      }
      waiting.delete(job)
      if (connection) sendOn(connection, job)
      else http1.send(job.request, job.handler)
    }
    // Nothing waits for it any more, and if it has stalled it would hold up the next request.
    dialling?.abort()
  }

  const enqueue = (job: Job.Job): void => (waiting.add(job), assign())

  return {
    send: (request, handler) => {
      let job: Job.Job | undefined = undefined
      active++
      job = Job.make(request, handler, () => {
        if (job && waiting.delete(job) && waiting.size === 0) dialling?.abort()
        if (--active === 0) whenQuiet?.()
      })
      if (job.isOver()) return
      // These take over their connection.
      if (request.upgrade || request.method === "CONNECT") http1.send(request, job.handler)
      else enqueue(job)
    },
    close: async () => {
      if (active > 0) await new Promise<void>((resolve) => (whenQuiet = resolve))
      for (const connection of connections) connection.close()
      declined?.destroy()
      await http1.close()
    },
  }
}
