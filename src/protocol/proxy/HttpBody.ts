/**
 * Follows the body of an HTTP/1 message to its end (RFC 9112 §6 and §7.1). Nothing behind that end is passed
 * on, since it may be a request for another host.
 */
import * as Bytes from "../../spec/Bytes.ts"
import * as HttpHead from "../../spec/HttpHead.ts"

/** The longest line with a chunk's size, or with a trailer field. */
export const MAX_LINE_BYTES: number = 8192

/** A body's length in bytes, or how else it ends. */
export type Framing = number | "chunked" | "close"

/**
 * The framing that a head declares: `undefined` if none, and `invalid` unless every parser would find the same
 * end. No coding but `chunked` is known. It overrides a length, which is then not passed on (§6.3).
 */
export const framingOf = (head: HttpHead.Head): number | "chunked" | "invalid" | undefined => {
  const codings = HttpHead.values(head, "transfer-encoding")
  if (codings.length > 0) return /^chunked$/i.test(codings.join()) ? "chunked" : "invalid"
  const [length, ...repeats] = HttpHead.values(head, "content-length")
  if (length === undefined) return undefined
  return /^\d{1,15}$/.test(length) && repeats.every((other) => other === length) ? Number(length) : "invalid"
}

/** The field that declares a framing. */
export const fieldsOf = (framing: Framing | undefined): ReadonlyArray<HttpHead.Field> => {
  if (typeof framing === "number") return [["Content-Length", String(framing)]]
  return framing === "chunked" ? [["Transfer-Encoding", "chunked"]] : []
}

type Line = "size" | "chunkEnd" | "trailer"

/** What the body goes on with. `left` is infinite if only a close ends it. */
export type State =
  | { readonly _tag: "Content"; readonly left: number }
  | { readonly _tag: "Chunk"; readonly left: number }
  | { readonly _tag: "Line"; readonly kind: Line; readonly text: string }
  | { readonly _tag: "Complete" }
  | { readonly _tag: "Malformed" }

const COMPLETE: State = { _tag: "Complete" }
const MALFORMED: State = { _tag: "Malformed" }
const line = (kind: Line): State => ({ _tag: "Line", kind, text: "" })

/** Before the first byte. */
export const start = (framing: Framing): State => {
  if (framing === "chunked") return line("size")
  return framing === 0 ? COMPLETE : { _tag: "Content", left: framing === "close" ? Infinity : framing }
}

/** Whether a clean close ends the body here, and does not cut it short. */
export const endsAtClose = (state: State): boolean => state._tag === "Content" && state.left === Infinity

/** The state after a whole line, and what to write for it. Extensions and trailer fields are dropped. */
const afterLine = (kind: Line, text: string): readonly [State, string] => {
  if (kind === "chunkEnd") return text === "\r\n" ? [line("size"), text] : [MALFORMED, ""]
  if (kind === "trailer") {
    if (text === "\r\n") return [COMPLETE, "0\r\n\r\n"]
    const isField = text.endsWith("\r\n") && HttpHead.decodeField(text.slice(0, -2), "request")
    return [isField ? line("trailer") : MALFORMED, ""]
  }
  const left = parseInt(/^([0-9a-f]+)[ \t]*(;[^\r]*)?\r\n$/i.exec(text)?.[1] ?? "", 16)
  if (!Number.isSafeInteger(left)) return [MALFORMED, ""]
  return left === 0 ? [line("trailer"), ""] : [{ _tag: "Chunk", left }, `${left.toString(16)}\r\n`]
}

/** What came of some bytes. */
export interface Progress {
  readonly state: State
  /** The body's part of them, to pass on. */
  readonly output: Uint8Array
  /** What lay behind the body's end. */
  readonly rest: Uint8Array
}

/** Takes the next bytes. Without `keepsChunks`, the output of a chunked body is its content alone. */
export const step = (before: State, bytes: Uint8Array, keepsChunks: boolean): Progress => {
  const parts: Array<Uint8Array> = []
  let [state, at] = [before, 0]
  while (at < bytes.length && state._tag !== "Complete" && state._tag !== "Malformed") {
    if (state._tag === "Line") {
      const end = bytes.indexOf(10, at) + 1 || bytes.length
      if (state.text.length + end - at > MAX_LINE_BYTES) {
        state = MALFORMED
        break
      }
      const text = state.text + Bytes.toLatin1(bytes.subarray(at, end))
      const [next, written] = text.endsWith("\n") ? afterLine(state.kind, text) : [{ ...state, text }, ""]
      if (keepsChunks && written) parts.push(Bytes.fromLatin1(written))
      state = next
      at = end
    } else {
      const data = bytes.subarray(at, at + state.left)
      const left = state.left - data.length
      parts.push(data)
      state = left > 0 ? { ...state, left } : state._tag === "Chunk" ? line("chunkEnd") : COMPLETE
      at += data.length
    }
  }
  return { state, output: parts.length === 1 ? parts[0]! : Bytes.concat(parts), rest: bytes.subarray(at) }
}
