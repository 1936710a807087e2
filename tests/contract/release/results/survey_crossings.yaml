{crossings: number, format: number, offset: number, path_length: number, start: number, stop: number}
