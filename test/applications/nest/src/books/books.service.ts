import { Injectable, NotFoundException, OnApplicationShutdown } from "@nestjs/common";
import { Book, CreateBookDto } from "./book";

@Injectable()
export class BooksService implements OnApplicationShutdown {
  private readonly books: Book[] = [];

  create(book: CreateBookDto): Book {
    this.books.push({ id: this.books.length + 1, ...book });
    return this.findOne(this.books.length);
  }

  findOne(id: number): Book {
    const book = this.books.find((each) => each.id === id);
    if (!book) throw new NotFoundException();
    return book;
  }

  onApplicationShutdown(signal: string) {
    console.log(`closing on ${signal} with ${this.books.length} book`);
  }
}
