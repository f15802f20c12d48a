/** `@effect/platform`'s Socket and HttpClient through Tor. */
import * as HttpClient from "@effect/platform/HttpClient"
import { RequestError } from "@effect/platform/HttpClientError"
import type { HttpClientRequest } from "@effect/platform/HttpClientRequest"
import * as HttpClientResponse from "@effect/platform/HttpClientResponse"
import * as Socket from "@effect/platform/Socket"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Stream from "effect/Stream"
import { circuitOf, withCircuit } from "../../io/CircuitOf.ts"
import type { Connector } from "../../io/Connector.ts"
import type { Fetch } from "../../services/Http.ts"
import { TorClient } from "../../TorClient.ts"
import type { DuplexOptions } from "../net/Dial.ts"
import { connectWebStreams } from "../net/WebStreams.ts"
import type { AgentOptions } from "./Agents.ts"

/** A Socket that connects to the host each time it is run. Our error is the `cause` of the Socket's. */
export const platformSocket = (
  connector: Connector,
  host: string,
  port: number,
  options?: DuplexOptions,
): Effect.Effect<Socket.Socket> =>
  Socket.fromTransformStream(
    Effect.mapError(
      connectWebStreams(connector, host, port, options),
      (cause) => new Socket.SocketGenericError({ reason: "Open", cause }),
    ),
  )

const bodyOf = ({ body }: HttpClientRequest): Effect.Effect<RequestInit["body"]> => {
  switch (body._tag) {
    case "Empty":
      return Effect.succeed(undefined)
    case "Raw":
    case "Uint8Array":
      return Effect.succeed(body.body as RequestInit["body"])
    case "FormData":
      return Effect.succeed(body.formData)
    case "Stream":
      return Stream.toReadableStreamEffect(body.stream)
  }
}

/** An HttpClient on our `fetch`. It makes no spans: their headers would link requests, and they name URLs. */
export const httpClient = (fetch: Fetch, options: AgentOptions = {}): HttpClient.HttpClient =>
  HttpClient.make((request, url, signal) =>
    bodyOf(request).pipe(
      Effect.flatMap((body) =>
        fetch(url, { ...options, method: request.method, headers: request.headers, body, signal }),
      ),
      Effect.mapBoth({
        onFailure: (cause) =>
          new RequestError({ request, reason: "Transport", description: cause.message, cause }),
        onSuccess: (response) =>
          withCircuit(HttpClientResponse.fromWeb(request, response), () => circuitOf(response)),
      }),
    ),
  ).pipe(HttpClient.withTracerDisabledWhen(() => true))

/** `@effect/platform`'s HttpClient, through the `TorClient`. */
export const layerHttpClient = (
  options?: AgentOptions,
): Layer.Layer<HttpClient.HttpClient, never, TorClient> =>
  Layer.effect(
    HttpClient.HttpClient,
    Effect.map(TorClient, ({ fetch }) => httpClient(fetch, options)),
  )
