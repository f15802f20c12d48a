export { begin, type Keys, open, type Opened, type Recipient } from "../../protocol/onion/HsNtor.ts"
