/** Several times the distinct family lines of the whole public network. */
const MAX_CHARACTERS = 8_000_000
const SLOTS = 1024
const SAMPLES = 8

interface Entry {
  readonly owner: object
  readonly text: string
  readonly value: unknown
}

/** A guess at where a text is, from a few of its characters. A Map would hash them all. */
const slotOf = (text: string): number => {
  const { length } = text
  let hash = length
  for (let i = 1; i <= SAMPLES && length > 0; i++)
    hash = (Math.imul(hash, 31) + text.charCodeAt((((length - 1) * i) / SAMPLES) | 0)) | 0
  return hash & (SLOTS - 1)
}

/**
 * Remembers what lines decoded to. Most relays repeat another's flags, protocols, policy or family,
 * so each is decoded and kept once. Give one pool to several reads to share between documents.
 */
export class Pool {
  readonly #entries = new Map<object, Map<string, Entry>>()
  #recent: Array<Entry | undefined> | undefined
  #characters = 0

  get(owner: object, text: string): unknown {
    const slot = slotOf(text)
    const guess = this.#recent?.[slot]
    if (guess?.owner === owner && guess.text === text) return guess.value
    const entry = this.#entries.get(owner)?.get(text)
    if (entry) (this.#recent ??= new Array<Entry | undefined>(SLOTS))[slot] = entry
    return entry?.value
  }

  set(owner: object, text: string, value: unknown): void {
    this.#characters += text.length
    if (this.#characters > MAX_CHARACTERS) {
      this.#entries.clear()
      this.#recent = undefined
      this.#characters = text.length
    }
    this.#entries.set(
      owner,
      (this.#entries.get(owner) ?? new Map<string, Entry>()).set(text, { owner, text, value }),
    )
  }
}
