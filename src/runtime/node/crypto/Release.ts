/**
 * Frees a buffer without waiting for the collector. V8 marks the whole heap whenever some 8 MB of dead
 * buffers await a minor collection, and during a download that would be several times a second.
 */
import type { MessagePort } from "node:worker_threads"

let closed: MessagePort | undefined

const closedPort = (): MessagePort => {
  const { port1 } = new MessageChannel()
  port1.close()
  return port1
}

/** What is transferred to a closed port is dropped. Bytes that are only part of their buffer are left alone. */
export const release = ({ buffer, length }: Uint8Array): void => {
  if (length === buffer.byteLength) (closed ??= closedPort()).postMessage(undefined, [buffer as ArrayBuffer])
}
