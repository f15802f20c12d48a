/**
 * One plain HTTP request that the proxy forwards, and its response (RFC 9112). A client may use one
 * connection to the proxy for many hosts. So the origin server gets its own request and no byte behind it,
 * and the client gets one final response and no byte behind it. No server can then read, or answer, a request
 * for another.
 */
import * as Bytes from "../../spec/Bytes.ts"
import * as HttpHead from "../../spec/HttpHead.ts"
import type { Status } from "../../spec/Socks.ts"
import type { Transition } from "../Machine.ts"
import * as HttpBody from "./HttpBody.ts"
import { type Forwarded, WEB_SOCKET } from "./HttpRequest.ts"
import { httpRefusal, httpStatusOf } from "./ProxyRequest.ts"

/** What becomes of the client's connection. A reset tells it that the response was cut short. */
export type Ending = "nextRequest" | "tunnel" | "close" | "reset"

type Response =
  | { readonly _tag: "Head"; readonly buffer: Uint8Array }
  | { readonly _tag: "Body"; readonly body: HttpBody.State; readonly ending: Ending }
  | { readonly _tag: "Done" }

/** How far each direction has come. */
export interface State {
  readonly request: Forwarded
  readonly upload: HttpBody.State
  /** What the client has sent behind its request. */
  readonly held: Uint8Array
  readonly response: Response
}

/** Bytes from either side, or their end. */
export type Event =
  | { readonly _tag: "FromClient"; readonly bytes: Uint8Array }
  | { readonly _tag: "ClientEnded" }
  | { readonly _tag: "FromOrigin"; readonly bytes: Uint8Array }
  | { readonly _tag: "OriginEnded" }
  | { readonly _tag: "OriginFailed"; readonly status: Status }

/** `End` is the last action. */
export type Action =
  | { readonly _tag: "ToOrigin"; readonly bytes: Uint8Array }
  | { readonly _tag: "ToClient"; readonly bytes: Uint8Array }
  | { readonly _tag: "End"; readonly ending: Ending }

type Step = Transition<State, Action>

const send = (_tag: "ToOrigin" | "ToClient", bytes: Uint8Array): ReadonlyArray<Action> =>
  bytes.length > 0 ? [{ _tag, bytes }] : []

const after = (first: ReadonlyArray<Action>, [state, actions]: Step): Step => [state, [...first, ...actions]]

const end = (state: State, ending: Ending): Step => [
  { ...state, response: { _tag: "Done" } },
  [{ _tag: "End", ending }],
]

/** Answers in the origin's place, or breaks off a response that has begun. */
const fail = (state: State, status: string, why: string): Step =>
  state.response._tag === "Head"
    ? after(send("ToClient", httpRefusal(status, why, state.request.method)), end(state, "close"))
    : end(state, "reset")

const badGateway = (state: State, problem: string): Step =>
  fail(state, "502 Bad Gateway", `The destination ${problem}.`)

const fromClient = (state: State, bytes: Uint8Array): Step => {
  const { state: upload, output, rest } = HttpBody.step(state.upload, bytes, true)
  if (upload._tag === "Malformed")
    return after(send("ToOrigin", output), fail(state, "400 Bad Request", "The body's chunks are malformed."))
  return [{ ...state, upload, held: Bytes.concat([state.held, rest]) }, send("ToOrigin", output)]
}

const onBody = (state: State, before: HttpBody.State, ending: Ending, bytes: Uint8Array): Step => {
  const { state: body, output } = HttpBody.step(before, bytes, !state.request.isHttp10)
  const next: State = { ...state, response: { _tag: "Body", body, ending } }
  const isOver = body._tag === "Complete" || body._tag === "Malformed"
  return after(
    send("ToClient", output),
    isOver ? end(next, body._tag === "Complete" ? ending : "reset") : [next, []],
  )
}

/** The origin's head as the client gets it, with the fields of this hop. */
const relay = (head: HttpHead.Head, own: ReadonlyArray<HttpHead.Field>): ReadonlyArray<Action> => {
  const start = `HTTP/1.1 ${head.start.slice(9).padEnd(4)}`
  return send("ToClient", HttpHead.encode({ start, fields: [...HttpHead.endToEnd(head), ...own] }))
}

const onSwitch = (state: State, head: HttpHead.Head, rest: Uint8Array): Step => {
  if (!state.request.wantsWebSocket || HttpHead.members(head, "upgrade").join() !== "websocket")
    return badGateway(state, "switched to a protocol that it was not offered")
  // What came before the switch may be a request to another host. RFC 6455 §4.1 has a client wait.
  if (state.upload._tag !== "Complete" || state.held.length > 0)
    return fail(state, "400 Bad Request", "Nothing may follow a request for a WebSocket until its answer.")
  return after([...relay(head, WEB_SOCKET), ...send("ToClient", rest)], end(state, "tunnel"))
}

const onFinal = (state: State, head: HttpHead.Head, code: number, rest: Uint8Array): Step => {
  const { method, isHttp10, persists } = state.request
  // The client would take it for ours.
  if (code === 407) return badGateway(state, "asked for the proxy's credentials")
  const declared = HttpBody.framingOf(head) ?? "close"
  if (declared === "invalid") return badGateway(state, "gave its response no clear length")
  // A 204 must not declare a body (RFC 9110 §8.6). A client that believed one would read the next response as that.
  const told = code === 204 || (declared === "chunked" && isHttp10) ? undefined : declared
  // RFC 9112 §6.3.
  const framing = method === "HEAD" || code === 204 || code === 304 ? 0 : declared
  // After an early answer a client may send the rest of its body or not, so where its next request starts is unknown.
  const goesOn = persists && framing !== "close" && state.upload._tag === "Complete"
  const own = [...HttpBody.fieldsOf(told), ...(goesOn ? [] : [["Connection", "close"] as const])]
  return after(
    relay(head, own),
    onBody(state, HttpBody.start(framing), goesOn ? "nextRequest" : "close", rest),
  )
}

const onHead = (state: State, searched: Uint8Array, bytes: Uint8Array): Step => {
  const interim: Array<Action> = []
  let buffer = searched.length > 0 ? Bytes.concat([searched, bytes]) : bytes
  for (let from = searched.length; ; from = 0) {
    const length = HttpHead.frame(buffer, from)
    if ((length ?? buffer.length + 1) > HttpHead.MAX_HEAD_BYTES)
      return after(interim, badGateway(state, "sent too long a head"))
    if (length === undefined) return [{ ...state, response: { _tag: "Head", buffer } }, interim]
    const head = HttpHead.decode(buffer.subarray(0, length), "response")
    const code = Number(/^HTTP\/1\.\d ([1-9]\d\d)( [\t -~\x80-\xff]*)?$/.exec(head?.start ?? "")?.[1])
    if (!head || !code) return after(interim, badGateway(state, "did not answer in well-formed HTTP"))
    buffer = buffer.subarray(length)
    if (code === 101) return after(interim, onSwitch(state, head, buffer))
    if (code >= 200) return after(interim, onFinal(state, head, code, buffer))
    if (!state.request.isHttp10) interim.push(...relay(head, []))
  }
}

/** Begins with the request's head, and `early`, which came behind it. */
export const start = (request: Forwarded, early: Uint8Array): Step => {
  const upload = HttpBody.start(request.framing)
  const state: State = { request, upload, held: Bytes.empty, response: { _tag: "Head", buffer: Bytes.empty } }
  return after(send("ToOrigin", request.head), fromClient(state, early))
}

/** Whether to read from the client. One read behind the request shows whether the client is still there. */
export const wantsClient = ({ held, response }: State): boolean =>
  held.length === 0 && response._tag !== "Done"

/** Takes the next event. */
export const step = (state: State, event: Event): Step => {
  const { response } = state
  if (response._tag === "Done")
    return [
      event._tag === "FromClient" ? { ...state, held: Bytes.concat([state.held, event.bytes]) } : state,
      [],
    ]
  switch (event._tag) {
    case "FromClient":
      return fromClient(state, event.bytes)
    case "ClientEnded":
      if (state.upload._tag === "Complete" || response._tag === "Body") return [state, []]
      return fail(state, "400 Bad Request", "The request's body was cut short.")
    case "FromOrigin":
      return response._tag === "Head"
        ? onHead(state, response.buffer, event.bytes)
        : onBody(state, response.body, response.ending, event.bytes)
    case "OriginEnded":
      if (response._tag === "Body" && HttpBody.endsAtClose(response.body)) return end(state, "close")
      return badGateway(state, "closed the connection without an answer")
    case "OriginFailed":
      // A page may read this body, so it tells no more than a SOCKS status: an error's message can name the guard.
      return fail(state, httpStatusOf(event.status), String(event.status))
  }
}
