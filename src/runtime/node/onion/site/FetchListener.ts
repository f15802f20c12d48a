/** A standard `Request => Response` handler as a request listener. It is loaded at the first visit. */
import { createRequest, sendResponse } from "@remix-run/node-fetch-server"
import { hasProperty } from "effect/Predicate"
import type { FetchSite } from "../../../io/Visit.ts"
import { answerPlainly, type Listener } from "./SiteServer.ts"
import * as Visits from "./Visits.ts"

/** A `Request` cannot have these methods. */
const FORBIDDEN = /^(?:CONNECT|TRACE|TRACK)$/

/** Some libraries bring a `Response` of their own. */
const isResponse = (value: unknown): value is Response =>
  hasProperty(value, "status") && hasProperty(value, "headers") && hasProperty(value, "body")

const FOR_LISTENERS = "For a listener of (request, response), write { http: listener }."

const givenOneArgument = (cause: TypeError): TypeError =>
  new TypeError(
    `${cause.message.replace(/\.$/, "")}. A fetch handler is given only a Request, whose visit is visitOf(request). ${FOR_LISTENERS}`,
    { cause },
  )

export const listenerOf =
  (site: FetchSite): Listener =>
  async (incoming, outgoing) => {
    if (FORBIDDEN.test(incoming.method ?? "")) return answerPlainly(outgoing, 501)
    const request = createRequest(incoming, outgoing, { protocol: "http:", host: incoming.headers.host })
    Visits.record(request, Visits.visitOf(incoming))
    // A body that nobody reads stands before the stream's next request.
    outgoing.once("finish", () => request.body?.locked || incoming.removeAllListeners("data").resume())
    try {
      const response: unknown = await site.fetch(request)
      if (!isResponse(response)) throw new Error(`A fetch handler gave no Response. ${FOR_LISTENERS}`)
      const sent = request.signal.aborted ? undefined : sendResponse(outgoing, response)
      // The visitor of a stream of events waits for the headers, however late the first event is.
      if (outgoing.headersSent && !response.headers.has("content-length")) outgoing.flushHeaders()
      await sent
      // After a HEAD, or once the visitor has left, the body's source must still be released.
      if (!response.bodyUsed) await response.body?.cancel()
    } catch (thrown) {
      if (request.signal.aborted) return
      throw thrown instanceof TypeError && site.fetch.length > 1 ? givenOneArgument(thrown) : thrown
    }
  }
