import { Body, Controller, Get, Param, ParseIntPipe, Post } from "@nestjs/common";
import { Book, CreateBookDto } from "./book";
import { BooksService } from "./books.service";

@Controller("books")
export class BooksController {
  constructor(private readonly books: BooksService) {}

  @Post()
  create(@Body() book: CreateBookDto): Book {
    return this.books.create(book);
  }

  @Get(":id")
  findOne(@Param("id", ParseIntPipe) id: number): Book {
    return this.books.findOne(id);
  }
}
