/** The shapes of a port, whose parameters need no annotation. install.test.ts checks it against the installed package. */
import type { OnionServiceOptions } from "effect-tor"
import { socketHandler, visitOf } from "effect-tor/node"
import type * as WithPromises from "effect-tor/promise"
import * as Effect from "effect/Effect"
import { createServer } from "node:http"

export const withEffect: OnionServiceOptions["ports"] = {
  80: { http: (request, response) => response.end(`${request.url} ${visitOf(request)?.circuit}`) },
  81: { fetch: (request) => new Response(request.url) },
  82: (connection, visit) => (visit.circuit > 0 ? connection.end : Effect.void),
  83: socketHandler((socket, visit) => socket.end(`${visit.port}`)),
  84: socketHandler(createServer()),
  85: { address: "127.0.0.1", port: 8080 },
}

export const withPromises: WithPromises.OnionServiceOptions["ports"] = {
  80: { http: (request, response) => response.end(request.url) },
  81: { fetch: (request) => new Response(request.url) },
  82: (socket, visit) => socket.end(`${visit.circuit}`),
  83: createServer((request, response) => response.end(request.url)),
  84: "unix:/run/site.sock",
}
