// Reads events without parsing their data. Parsing would reorder keys and change spaces, and receivers get those as they are.

const EVENT = '"event":{';
const DATA = ',"data":';

/**
 * The index after the brace that closes the object which starts at `start`.
 * @type {(text: string, start: number) => number}
 */
function endOfObject(text, start) {
  let [depth, isInString] = [0, false];
  for (let index = start; index < text.length; index++) {
    const character = text[index];
    if (character === "\\") index++;
    else if (character === '"') isInString = !isInString;
    else if (character === "{" && !isInString) depth++;
    else if (character === "}" && !isInString && --depth === 0) return index + 1;
  }
  return text.length;
}

/**
 * The API writes the data last, and every attribute is a plain value, so the first `DATA` is the event's own.
 * @type {(text: string) => CloudEvent}
 */
function readEvent(text) {
  const at = text.indexOf(DATA);
  const attributes = JSON.parse(at < 0 ? text : `${text.slice(0, at)}}`);
  return { attributes, data: at < 0 ? "" : text.slice(at + DATA.length, -1), text };
}

/**
 * Parses an answer of the API, in which each object under the key `event` becomes a `CloudEvent`.
 * @type {(answer: string) => unknown}
 */
export function parseWithEvents(answer) {
  let [rewritten, from] = ["", 0];
  for (let at = answer.indexOf(EVENT); at >= 0; at = answer.indexOf(EVENT, from)) {
    const start = at + EVENT.length - 1;
    const end = endOfObject(answer, start);
    rewritten += answer.slice(from, start) + JSON.stringify(readEvent(answer.slice(start, end)));
    from = end;
  }
  return JSON.parse(rewritten + answer.slice(from));
}
